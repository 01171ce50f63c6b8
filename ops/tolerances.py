"""The tolerances of the rules."""

# Values this close, relative to their tensor's largest, differ only by float64 rounding: a tie.
ROUNDING = 2.0**-46

# Cuts this close, relative to the size of z, are one cut that rounding has split.
SAME_CUT = 2.0**-43

# A chord may leave a smooth op by this much (relative where the op's values pass 1). It is
# float32's own precision, so the model is followed as closely as its framework computes it.
CHORD = 1e-7

# A Resize coordinate this near a half is a tie between two pixels, as it is in onnxruntime.
HALFWAY = 1e-6

# The most cuts that one smooth op may make at once: their positions alone take 400 MB.
MOST_CUTS = 50_000_000
