"""The model of counts, whose jittered quantile is q + exposure * exp(x'b)."""
