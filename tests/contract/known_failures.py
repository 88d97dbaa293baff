"""The cells that fail, by test name and parameters. One that starts to pass must be taken out."""

KNOWN_FAILURES = {
    "test_every_model_has_the_same_doubts(dominant case-absorbed)": "leverage is not examined",
    "test_every_model_has_the_same_doubts(dominant case-censored)": "leverage is not examined",
    "test_every_model_has_the_same_doubts(dominant case-count)": "leverage is not examined",
}
