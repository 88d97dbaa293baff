"""Tables and plots, of what `_core` holds."""
