"""The one door for what users pass in: tables, units, events and laws, and their summaries."""
