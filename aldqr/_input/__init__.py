"""From what users pass to finite arrays with labels."""
