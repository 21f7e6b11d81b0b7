"""Job scripts under a site's Dask configuration."""

import dask
import dask_jobqueue  # noqa: F401  (its defaults must be there before a test changes them)
import pytest

SIZE = ["cluster.cores=2", "cluster.memory=3GiB", "cluster.walltime=02:00:00"]


@pytest.fixture
def script(cli):
    def lines(kind, site, *keys):
        with dask.config.set({f"jobqueue.{kind}.{key}": value for key, value in site.items()}):
            status, out, err = cli("plan", f"cluster={kind}", *SIZE, *keys)
        assert status == 0, err
        return out.partition("Each batch job runs:")[2].splitlines()

    return lines


def directives(lines, *containing):
    found = [line.partition(" ")[2] for line in lines if line.startswith(("#SBATCH", "#PBS"))]
    return [line for line in found if any(part in line for part in containing)]


@pytest.mark.parametrize(
    "site",
    [
        {"job-mem": "180G", "job-cpu": 36, "cores": 36, "processes": 6, "memory": "180GB"},
        {"job-extra-directives": ["--mem=180G", "-c36 -t 180", "--cpus-per-task 36", "--time=36"]},
    ],
)
def test_slurm_is_asked_for_the_users_size(script, site):
    lines = script("slurm", site)
    asked = directives(lines, "mem", "-c", "-t")
    assert asked == ["--cpus-per-task=2", "--mem=3072M", "-t 02:00:00"]
    assert "--memory-limit 1.50GiB --nworkers 2" in "".join(lines)


@pytest.mark.parametrize(
    ("resources", "expected"),
    [
        (None, "select=1:ncpus=2:mem=3072MB"),
        ("select=1:ncpus=36:mem=109GB:model=bro", "select=1:ncpus=2:mem=3072MB:model=bro"),
        ("select=1:model=bro,place=free", "select=1:model=bro:ncpus=2:mem=3072MB,place=free"),
        ("nodes=1:ppn=36:ib", "nodes=1:ppn=2:ib,mem=3072MB"),
        ("ncpus=48,mem=190GB,jobfs=1GB", "ncpus=2,mem=3072MB,jobfs=1GB"),
    ],
)
def test_pbs_is_asked_for_the_users_size_in_the_sites_words(script, resources, expected):
    site = {"resource-spec": resources, "job-extra-directives": ["-lwalltime=9:00:00,wd=true"]}
    asked = directives(script("pbs", site), "-l")
    assert asked == [f"-l {expected}", "-l walltime=02:00:00", "-lwalltime=02:00:00,wd=true"]


@pytest.mark.parametrize(("kind", "queue"), [("slurm", "-p"), ("pbs", "-q")])
def test_a_sites_lines_stay_before_the_users(script, kind, queue):
    site = {
        "job-script-prologue": ["module load site", "export OMP_NUM_THREADS=8"],
        "job-extra-directives": [f"{queue} usual -M site@example.org"],
    }
    own = ["cluster.prologue=['module load mine']", "cluster.directives=['-M me@example.org']"]
    lines = script(kind, site, *own)
    found = [line.split()[-1] for line in lines if line.startswith(("module", "export OMP"))]
    assert found == ["site", "OMP_NUM_THREADS=8", "MKL_NUM_THREADS=1", "mine"]
    assert directives(lines, "-M") == [*site["job-extra-directives"], "-M me@example.org"]
    lines = script(kind, site, "cluster.queue=long")
    assert directives(lines, f"{queue} ", "-M") == [f"{queue} long", "-M site@example.org"]


@pytest.mark.filterwarnings("ignore:.* has been renamed:FutureWarning")
def test_a_sites_former_keys_count_too(script):
    site = {"env-extra": ["module load site"], "job-extra": ["--qos=a"], "header-skip": ["--mem"]}
    lines = script("slurm", site)
    assert "module load site" in lines
    assert directives(lines, "qos", "mem") == ["--qos=a"]


@pytest.mark.parametrize(
    ("of_the_site", "of_the_user", "asked", "each"),
    [
        ([], "--mem-per-cpu=2G", ["--mem-per-cpu=2G"], "2.00GiB"),
        (["--mem=9G"], "--mem-per-cpu 1024", ["--mem-per-cpu 1024"], "1.00GiB"),
        ([], "--mem-per-gpu=8G", ["--mem-per-gpu=8G"], "1.50GiB"),
        (["--mem-per-cpu=9G"], "--qos=a", ["--mem-per-cpu=1536M"], "1.50GiB"),
    ],
)
def test_slurm_gets_one_kind_of_memory(script, of_the_site, of_the_user, asked, each):
    site = {"job-extra-directives": of_the_site}
    lines = script("slurm", site, f"cluster.directives=['{of_the_user}']")
    assert directives(lines, "mem") == asked
    assert f"--memory-limit {each} " in "".join(lines)


@pytest.mark.parametrize(
    ("kind", "directive", "each", "seconds"),
    [
        ("slurm", "--mem=8G --time=10", "4.00GiB", 600),
        ("slurm", "--mem 2048 -t 1-2", "1.00GiB", 93600),
        ("slurm", "--time=5:20 --time-min=1", "1.50GiB", 320),
        ("slurm", "--mem=0 -t00:30:00", "1.50GiB", 1800),
        ("pbs", "-l select=1:mem=8gb,walltime=00:10:00", "4.00GiB", 600),
    ],
)
def test_workers_go_by_the_users_directives(script, kind, directive, each, seconds):
    text = "".join(script(kind, {}, f"cluster.directives=['{directive}']"))
    assert f"--memory-limit {each} " in text
    assert f"--lifetime {0.9 * seconds:.0f}s " in text


def test_a_sites_directive_that_hides_jobs_is_named(cli):
    with dask.config.set({"jobqueue.slurm.job-extra-directives": ["--array=1-4"]}):
        status, _, err = cli("plan", "cluster=slurm")
    assert (status, "jobqueue.slurm in Dask's configuration: '--array=1-4'" in err) == (2, True)
