"""The tolerances of the rules."""

# Values this close, relative to their tensor's largest, differ only by float64 rounding: a tie.
ROUNDING = 2.0**-46

# Knots this close, relative to the size of z, are one knot that rounding has split.
SAME_KNOT = 2.0**-43

# A chord may leave a smooth op by this much (relative where the op's values pass 1). It is
# float32's own precision, so the model is followed as closely as its framework computes it.
CHORD = 1e-7

# A Resize coordinate this near a half is a tie between two pixels, as it is in onnxruntime.
HALFWAY = 1e-6

# The most knots that one smooth op may make at once: their positions alone take 400 MB.
MOST_KNOTS = 50_000_000
