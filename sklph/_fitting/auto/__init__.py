"""The automatic fit: try many sizes, blend them, and fit the blend with a few phases."""
