"""Random lives of a store. SERE_SEQUENCES sets how many; `make test-sequences` runs 1,000."""

import os
import shutil
import tempfile
import uuid
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import xarray as xr
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    rule,
    run_state_machine_as_test,
)

import pipeline
from pipeline._run import sweep
from pipeline._runs.requests import compose, prepare
from pipeline._store import staging
from pipeline._store.folder import Folder
from pipeline._sweep import executor
from tests.support import SMALL, Killed, contents, dying_after

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The data type")
WHOLE = ("sweep.K=[8,12]", "sweep.network.shadowing_db=[0,4]", "sweep.realizations=2")
NAMES = {"": ["rate", "sample_rate", "samples", "status"], "users": ["rate", "stderr", "x_m"]}
FULL_DISK = OSError(28, "No space left on device")
REQUESTS = st.tuples(
    st.sampled_from(["sweep.K=12", "sweep.K=8", "sweep.K=[12,8]"]),
    st.sampled_from(["methods=sere", "methods=monte_carlo", "methods=[sere,monte_carlo]"]),
    st.sampled_from(["sweep.realizations=1", "sweep.realizations=2"]),
    st.sampled_from(["sweep.fading_samples=2", "sweep.fading_samples=3"]),
    st.sampled_from(["seed=0", "seed=0", "sweep.network.shadowing_db=4"]),
)


@cache
def study_of(per_user, request):
    return prepare(compose([*SMALL, "users=all", f"store.per_user={per_user}", *request])[0])


def run_into(output, per_user, request):
    study = study_of(per_user, request)
    sweep(replace(study, config=study.config.model_copy(update={"output": str(output)})))


def read(path, group):
    return pipeline.open_results(path, group)[NAMES[group]].compute(scheduler="synchronous")


@cache
def fresh(per_user, samples):
    with tempfile.TemporaryDirectory() as output:
        run_into(output, per_user, (*WHOLE, f"sweep.fading_samples={samples}"))
        return {group: read(output, group) for group in list(NAMES)[: 1 + per_user]}


def like(reference, ds):
    if "network_shadowing_db" in set(reference.dims) - set(ds.dims):
        reference = reference.sel(network_shadowing_db=0, drop=True)
    return reference.reindex({dim: ds[dim].values for dim in ds.dims if dim in reference.dims})


@contextmanager
def workers_that(behave):
    """`behave` stands for a worker's whole side, and is given the real one."""
    with mock.patch.object(executor, "compute", partial(behave, executor.compute)):
        yield


class Life(RuleBasedStateMachine):
    """What can happen on any storage."""

    def new_output(self):
        raise NotImplementedError

    @initialize(per_user=st.booleans(), request=REQUESTS)
    def begin(self, per_user, request):
        self.output, self.per_user = self.new_output(), per_user
        self.harmed, self.given_up = False, []
        self.run(request)

    @rule(request=REQUESTS)
    def run(self, request):
        def remembered(compute, *arguments):
            self.given_up.append(arguments)
            return compute(*arguments)

        with workers_that(remembered):
            run_into(self.output, self.per_user, request)
        self.harmed = False

    @rule(request=REQUESTS, steps=st.integers(0, 160), error=st.sampled_from([Killed, FULL_DISK]))
    def kill_the_driver_or_fill_the_disk(self, request, steps, error):
        before = None if self.harmed else read(self.output, "").status == 1
        with dying_after(steps, error):
            run_into(self.output, self.per_user, request)
        if before is not None:
            assert (like(read(self.output, "").status == 1, before) | ~before).all()

    @rule(request=REQUESTS, steps=st.integers(0, 20))
    def kill_each_worker_once(self, request, steps):
        def twice(compute, *arguments):
            with dying_after(steps):
                compute(*arguments)
            return compute(*arguments)

        with workers_that(twice):
            self.run(request)

    @rule(request=REQUESTS)
    def run_on_workers_without_the_store(self, request):
        with mock.patch.object(staging, "Folder", lambda url: Folder("memory://nowhere")):
            self.run(request)

    @rule(request=REQUESTS, data=st.data())
    def let_earlier_workers_write_late(self, request, data):
        late = data.draw(st.lists(st.sampled_from(self.given_up), min_size=1, max_size=2))

        def beside_the_late(compute, *arguments):
            outcome = compute(*arguments)
            for assignment, task in late:
                # As if no later run had managed to close their place.
                Folder(self.output).write(f"{assignment.packer.staging.name}/late", "")
                compute(assignment, task)
            return outcome

        with workers_that(beside_the_late):
            self.run(request)
        beside_the_late(executor.compute, *late[0])

    @invariant()
    def values_are_right_or_refused(self):
        try:
            found = {group: read(self.output, group) for group in fresh(self.per_user, 2)}
        except pipeline.InputError:
            assert self.harmed
            return
        done, samples = found[""].status == 1, found[""].samples
        for group, ds in found.items():
            two, three = (like(fresh(self.per_user, count)[group], ds) for count in (2, 3))
            for name in set(NAMES[group]) - {"samples", "status"}:
                varies = name in ("rate", "stderr")
                expected = xr.where(samples == 2, two[name], three[name]) if varies else three[name]
                assert ((ds[name] == expected) | ds[name].isnull()).all(), name
            assert (
                (ds.rate.notnull() if not group else ds.rate.notnull().any("user")) == done
            ).all()

    def teardown(self):
        if hasattr(self, "output"):
            self.run((*WHOLE, "sweep.fading_samples=3"))
            for group, expected in fresh(self.per_user, 3).items():
                xr.testing.assert_equal(read(self.output, group), expected)
                plain = xr.open_zarr(
                    f"{self.output}/results.zarr",
                    group=group or None,
                    consolidated=False,
                    chunks=None,
                )
                np.testing.assert_array_equal(plain.rate.reindex_like(expected), expected.rate)


class StoreLife(Life):
    """On a disk, where other programs get at it too."""

    def new_output(self):
        self.scratch, self.history = Path(tempfile.mkdtemp()), []
        return self.scratch / "out"

    @property
    def store(self):
        return self.output / "results.zarr"

    @invariant()
    def remember_the_files(self):
        files = contents(self.store).items()
        self.history.append({path.relative_to(self.output): data for path, data in files})

    @rule()
    def move(self):
        self.output = self.output.rename(f"{self.output}+")

    @rule(reverse=st.booleans())
    def copy_with_xarray(self, reverse):
        with suppress(pipeline.InputError):
            ds = pipeline.open_results(self.output).load()
            ds.isel(K=slice(None, None, -1 if reverse else 1)).to_zarr(
                self.scratch / "copy.zarr", mode="w"
            )
            assert pipeline.open_results(self.scratch / "copy.zarr").equals(ds)

    @rule(whole=st.booleans(), users=st.booleans())
    def write_back_with_xarray(self, whole, users):
        group = "users" * (users and self.per_user)
        with suppress(ValueError):  # ours for what cannot be read, or xarray's during an extension
            ds, self.harmed = pipeline.open_results(self.output, group).load(), True
            written = ds.assign(mine=ds.rate) if whole else ds.rate.rename("mine").drop_attrs()
            written.to_zarr(self.store, group=group or None, mode="a")
        if (mine := self.store / group / "mine").exists():
            with pytest.raises(pipeline.InputError, match="a variable of yours named"):
                run_into(self.output, self.per_user, ())
            shutil.rmtree(mine)

    @rule(data=st.data())
    def restore_stale_files(self, data):
        old = data.draw(st.sampled_from(self.history[:-1] or self.history))
        names = [
            name
            for name in sorted(old)
            if name.name.startswith("c.")
            if (self.output / name).exists() and (self.output / name).read_bytes() != old[name]
        ]
        for name in (
            data.draw(st.lists(st.sampled_from(names), min_size=1, max_size=4)) if names else ()
        ):
            (self.output / name).unlink()
            (self.output / name).write_bytes(old[name])
            self.harmed = True

    def teardown(self):
        super().teardown()
        if hasattr(self, "scratch"):
            shutil.rmtree(self.scratch)


class LifeOnS3(Life):
    def new_output(self):
        return f"s3://bucket/{uuid.uuid4().hex}"


SEQUENCES = int(os.environ.get("SERE_SEQUENCES", "8"))
SETTINGS = settings(
    max_examples=SEQUENCES,
    stateful_step_count=6,
    phases=[Phase.generate],  # shrinking would take hours
    suppress_health_check=list(HealthCheck),
)


@pytest.mark.slow
def test_lives_on_a_disk():
    run_state_machine_as_test(StoreLife, settings=SETTINGS)


@pytest.mark.slow
@pytest.mark.longest
def test_lives_on_s3(s3):
    run_state_machine_as_test(
        LifeOnS3, settings=settings(SETTINGS, max_examples=max(3, SEQUENCES // 50))
    )
