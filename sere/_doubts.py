"""Why a result may be wrong. The library warns in these words, and a store keeps their numbers."""

from enum import IntEnum


class Doubt(IntEnum):
    """Stores hold these numbers, so none may ever change its meaning."""

    NONE = 0
    FAR_FROM_THE_LIMIT = 1
    LARGE_CORRECTION = 2
    UNDER_12_USERS = 3
    UNDER_15_USERS = 4
    BETA_UNDER_1_5 = 5
    BETA_UNDER_2 = 6
    CROWDED_MMSE = 7
    FEW_SERVING_ANTENNAS = 8
    BIASED = 9
    UNCONVERGED = 10
    BROKEN_DOWN = 11
    WEAK_ZERO_FORCING = 12
    ONE_ANTENNA_DOMINATES = 13
    LINE_OF_SIGHT = 14
    PERFECT_HARDENING = 15
    LARGE_ZF_CORRECTION = 16
    ONE_LOAD_SETS_THE_POWERS = 17
    LOW_RATES = 18
    LARGE_UPLINK_CORRECTION = 19
    NEARLY_EMPTY_SUBNETWORK = 20
    CROWDED_CORRELATED_STATIONS = 21
    HEAVY_TAILS = 22
    OVER_A_LIMIT = 23
    USUAL_EFFORT_SPENT = 24
    MAX_SAMPLES_DRAWN = 25
    LOCAL_RICIAN = 26
    ALL_CHANNELS_USED = 27
    CROWDED_OR_WEAK_RICIAN = 28

    @property
    def text(self) -> str:
        if self in _OUTSIDE_THE_CORRECTIONS_RANGE:
            why = _OUTSIDE_THE_CORRECTIONS_RANGE[self]
            return f"sere_corrected may be off by several percent: {why}; {_MEASURE}"
        return _TEXTS[self]


_MEASURE = "sere.rates, or methods=auto, gives the rate with a measured error"
TOLERANCE_UNMET = Doubt.USUAL_EFFORT_SPENT, Doubt.MAX_SAMPLES_DRAWN, Doubt.ALL_CHANNELS_USED

_OUTSIDE_THE_CORRECTIONS_RANGE = {
    Doubt.LARGE_CORRECTION: "the correction is over 25% in a subnetwork",
    Doubt.LARGE_ZF_CORRECTION: "the correction of zero-forcing is over 15% in a subnetwork",
    Doubt.UNDER_12_USERS: "there are under 12 users per subnetwork on average",
    Doubt.UNDER_15_USERS: "there are under 15 users per subnetwork on average",
    Doubt.BETA_UNDER_1_5: "there are under 1.5 antennas per user",
    Doubt.BETA_UNDER_2: "there are under 2 antennas per user",
    Doubt.CROWDED_MMSE: "MMSE precoding with pilots has under 2.5 antennas per user",
    Doubt.FEW_SERVING_ANTENNAS: "under 30 antennas serve a user on average",
    Doubt.WEAK_ZERO_FORCING: "zero-forcing gives under 1 bit/s/Hz",
    Doubt.ONE_ANTENNA_DOMINATES: "one antenna carries nearly all of some user's stream",
    Doubt.ONE_LOAD_SETS_THE_POWERS: (
        "the busiest station or the weakest user sets the powers, under 8 antennas carry some "
        "stream, and rates are low or limited by noise"
    ),
    Doubt.NEARLY_EMPTY_SUBNETWORK: "a subnetwork has under 3 users, and the correction is over 5%",
    Doubt.CROWDED_CORRELATED_STATIONS: "correlated local processing has under 4 antennas per user",
    Doubt.LOW_RATES: "the mean rate is under 2.5 bit/s/Hz, and depends on the fading",
    Doubt.LARGE_UPLINK_CORRECTION: (
        "the uplink's correction is over 8% in a subnetwork, or over 5% under local processing or "
        "with under 3 antennas per user"
    ),
    Doubt.LINE_OF_SIGHT: "line of sight lets a few single antennas dominate",
    Doubt.CROWDED_OR_WEAK_RICIAN: (
        "under Rician fading it needs 2.5 antennas per user, and a mean rate of 2.5 bit/s/Hz"
    ),
    Doubt.PERFECT_HARDENING: "single antennas have perfect knowledge under the hardening bound",
}
_TEXTS = {
    Doubt.NONE: "",
    Doubt.FAR_FROM_THE_LIMIT: (
        "the plain large-system limit may be over 10% off, since few antennas carry each user's "
        "signal or interference, and at worst it is under half the true rate; sere_corrected is "
        f"far nearer, and {_MEASURE}"
    ),
    Doubt.LOCAL_RICIAN: (
        "under Rician fading and local processing, sere_corrected may be 15% off, and with single "
        f"antennas 40%, unless the precoder is mr; {_MEASURE}"
    ),
    Doubt.BIASED: (
        "Monte Carlo's bias outweighs its standard error, since the powers or the bound come from "
        "means over too few samples; subtract `bias` from the rate, draw more samples, or leave "
        "both to sere.rates or methods=auto"
    ),
    Doubt.HEAVY_TAILS: (
        "Monte Carlo may be off by several times its standard error, since its means hang on rare "
        "deep fades of a few antennas; draw far more samples, or compare with sere_corrected"
    ),
    Doubt.USUAL_EFFORT_SPENT: (
        "auto has not met rtol or user_rtol, and `error` says what it reached; allow "
        "more samples with max_samples"
    ),
    Doubt.MAX_SAMPLES_DRAWN: (
        "auto has not met rtol or user_rtol within max_samples, and `error` says what it reached; "
        "raise max_samples"
    ),
    Doubt.ALL_CHANNELS_USED: (
        "auto has not met rtol or user_rtol with all samples of your channels, and `error` says "
        "what it reached; give more samples, or raise rtol"
    ),
    Doubt.OVER_A_LIMIT: (
        "the watts given as allocation, or by your precoder, pass a limit, and the rates are theirs"
    ),
    Doubt.UNCONVERGED: "the estimate has not converged in its fixed count of iterations",
    Doubt.BROKEN_DOWN: "sere_original has broken down at this SNR; use sere",
}
