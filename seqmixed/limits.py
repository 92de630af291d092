"""Sizes past which input is refused at once, set well above those of real trials."""

ARMS = 20
CONTRASTS = 50
COMBINED_CONTRASTS = 8  # the combination procedure tests every set of them
LOOKS = 100
DESIGN_COLUMNS = 500
RANDOM_COLUMNS = 8
FORMULA_CHARACTERS = 2_000
VISITS = 500
UNSTRUCTURED_VISITS = 40
COMMON_VISITS = 60  # in a covariance with parameters for each visit or lag
SUBJECTS = 1_000_000
DATA_FILE_BYTES = 2 * 1024**3
PLAN_FILE_BYTES = 1024**2

# Not a refusal: an MMRM look is warned about if an arm has fewer at the last compared visit.
FEW_COMPLETERS = 10
# Below this in the average arm, an information fraction is at most the share of completers.
VERY_FEW_COMPLETERS = 5
