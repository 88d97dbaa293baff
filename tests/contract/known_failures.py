"""The cells that fail, by test name and parameters. One that starts to pass must be taken out."""

KNOWN_FAILURES = {
    "test_replicates_are_refits(censored)": "a resample's fit is only a local descent",
    "test_every_model_has_the_same_doubts(dominant case-absorbed)": "leverage is not examined",
    "test_every_model_has_the_same_doubts(dominant case-censored)": "leverage is not examined",
    "test_every_model_has_the_same_doubts(dominant case-count)": "leverage is not examined",
    "test_frequencies_are_repeated_rows(censored-*)": "all copies of a basic row are discounted",
}
