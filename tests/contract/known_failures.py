"""The cells that fail, by test name and parameters. One that starts to pass must be taken out."""

# For example {"test_row_order(count-*)": "the cause"}.
KNOWN_FAILURES = {}
