"""Online EM and change detection."""
