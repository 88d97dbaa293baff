"""Commands that produce every measured figure in the manual."""
