"""Why a result may be wrong. The library warns in these words, and a store keeps their numbers."""

from enum import IntEnum

CODES = 29


class WarningCode(IntEnum):
    """Stores hold these numbers, so none under `CODES` may get another meaning."""

    NONE = 0
    LIMIT_OUT_OF_RANGE = 1
    CORRECTION_OUT_OF_RANGE = 2
    BIASED = 9
    UNCONVERGED = 10
    BROKEN_DOWN = 11
    HEAVY_TAILS = 22
    OVER_A_LIMIT = 23
    USUAL_EFFORT_SPENT = 24
    MAX_SAMPLES_DRAWN = 25
    ALL_CHANNELS_USED = 27

    @classmethod
    def _missing_(cls, value: object) -> "WarningCode | None":
        """In an older store the other numbers each stand for one end of the correction's range."""
        return cls.CORRECTION_OUT_OF_RANGE if value in range(CODES) else None

    @property
    def text(self) -> str:
        return _TEXTS[self]


TOLERANCE_UNMET = (
    WarningCode.USUAL_EFFORT_SPENT,
    WarningCode.MAX_SAMPLES_DRAWN,
    WarningCode.ALL_CHANNELS_USED,
)

_RANGE = (
    "12 users a subnetwork, 2 antennas a user (4 with pilots), 24 antennas that serve a user, and "
    "a mean rate of 2 bit/s/Hz; sere.rates, or methods=auto, gives the rate with a measured error"
)
_TEXTS = {
    WarningCode.NONE: "",
    WarningCode.LIMIT_OUT_OF_RANGE: (
        "the plain large-system limit may be over 25% off, since it needs the paper's model, "
        + _RANGE
    ),
    WarningCode.CORRECTION_OUT_OF_RANGE: (
        "sere_corrected may be over 12% off, since it needs Rayleigh fading for local MMSE or RZF, "
        + _RANGE
    ),
    WarningCode.BIASED: (
        "Monte Carlo's bias outweighs its standard error, since the powers or the bound come from "
        "means over too few samples; take `bias` off `rate` (a sweep's tables have done so), draw "
        "more samples, or leave both to sere.rates or methods=auto"
    ),
    WarningCode.HEAVY_TAILS: (
        "Monte Carlo may be off by several times its standard error, since its means hang on rare "
        "deep fades of a few antennas; draw far more samples, or compare with sere_corrected"
    ),
    WarningCode.USUAL_EFFORT_SPENT: (
        "auto has not met rtol or user_rtol, and `error` says what it reached; allow "
        "more samples with max_samples"
    ),
    WarningCode.MAX_SAMPLES_DRAWN: (
        "auto has not met rtol or user_rtol within max_samples, and `error` says what it reached; "
        "raise max_samples"
    ),
    WarningCode.ALL_CHANNELS_USED: (
        "auto has not met rtol or user_rtol with all samples of your channels, and `error` says "
        "what it reached; give more samples, or raise rtol"
    ),
    WarningCode.OVER_A_LIMIT: (
        "the watts given as allocation, or by your precoder, pass a limit, and the rates are theirs"
    ),
    WarningCode.UNCONVERGED: "the estimate has not converged in its fixed count of iterations",
    WarningCode.BROKEN_DOWN: "sere_original has broken down at this SNR; use sere",
}
