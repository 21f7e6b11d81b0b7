"""The uplink's P-MMSE hardening rates by Mimodium, which needs Python 3.12 and so runs apart.

Takes a file of the network, and prints the rates and the seconds that they took as JSON.
"""

import json
import sys
from time import perf_counter
from typing import Any

import mimodium
import numpy as np
from dagreon import Workflow, task
from mimodium.algorithms import access, power_control
from mimodium.algorithms import channel_estimation as estimation
from mimodium.algorithms import uplink_combining as combining
from mimodium.algorithms import uplink_fusion as fusion
from mimodium.evaluation import spectral_efficiency
from mimodium.propagation import channel_generation as channels
from mimodium.propagation import radio_parameters as radio
from mimodium.scenario import ap, fronthaul, power, ue


def given(kind: Any, value: Any) -> Any:
    def call(self: Any) -> Any:
        return value

    call.__annotations__ = {"return": kind}
    return task(type(f"Given{kind.__name__}", (), {"__call__": call}))()


def rates(net: Any, is_local: bool, samples: int) -> np.ndarray:
    K, L, N, _ = net["correlation"].shape
    tasks = [
        given(channels.LargeScaleFadingCoefficients, net["gains"]),
        given(channels.SpatialCorrelationMatrices, net["correlation"]),
        given(access.AssignedPilotIDs, net["pilot"]),
        given(access.UsedWirelessLinks, net["serving"]),
        given(radio.ULNoisePower, float(net["noise_w"])),
        given(
            fronthaul.FronthaulLinks, np.eye(L, dtype=bool) if is_local else np.ones((L, 1), bool)
        ),
        ue.CfgExplicitNumUEs(K),
        ap.CfgExplicitNumAPs(L),
        ap.CfgNumAntennas(N),
        mimodium.rng.CfgSeed(0),
        power.CfgPilotMaxPower(100),
        power.CfgUEMaxPower(100),
        radio.CfgNumPilots(10),
        radio.CfgNumUplinkSymbols(190),
        radio.CfgNumDownlinkSymbols(0),
        channels.CfgNumRealizations(samples),
        channels.CfgRayleighChannels(),
        access.CfgMeasureAll(),
        access.CfgEstimateMeasured(),
        estimation.CfgAllocateFullPilotPower(),
        estimation.CfgAnalyticalChannelExpectation(),
        estimation.CfgAnalyticalReceivedPilotsCorrelation(),
        estimation.CfgAnalyticalEstimationErrorCorrelation(),
        estimation.CfgPilotBasedMMSEChannelEstimation(),
        combining.CfgConsiderUEsServedBySameAPs(),
        combining.CfgMMSECombining(),
        fusion.CfgConsiderAllUEs(),
        fusion.CfgOptimalLSFDWeights(),
        power_control.CfgMaxUplinkPower(),
        spectral_efficiency.CfgUplinkUatfBound(),
    ]
    core = (
        one
        for one in mimodium.core_tasks()
        if not isinstance(one, channels.ComputeLargeScaleFading)
    )
    return Workflow([*core, *tasks]).run(spectral_efficiency.UplinkSpectralEfficiencies)


if __name__ == "__main__":
    start = perf_counter()
    found = rates(dict(np.load(sys.argv[1])), sys.argv[2] == "local", int(sys.argv[3]))
    print(json.dumps({"rate": found.tolist(), "seconds": perf_counter() - start}))
