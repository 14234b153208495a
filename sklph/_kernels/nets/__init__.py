"""The markings of Petri nets, and the solvers that walk them."""
