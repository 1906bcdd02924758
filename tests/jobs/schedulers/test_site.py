"""Site profiles, and the scripts that follow from them. None of this needs Slurm."""

import re
from pathlib import Path

import pytest

from cstardb import CstardbError
from cstardb.jobs.schedulers.site import read_site
from support.ensembles import add_with_files, row_counts
from support.jobs import MANUAL, profile


def test_the_profile_of_the_manual_gives_its_script(cli, local_catalogue, monkeypatch):
    add_with_files(local_catalogue, 25, "Q*D-4 (it's $HOME)")
    monkeypatch.setenv("SCRATCH", str(Path("scratch").resolve()))
    Path("alps.toml").write_text(re.search(r"(?s)```toml\n(.*?)```", MANUAL.read_text())[1])
    before = row_counts(local_catalogue)
    options = ("--on", "slurm", "--site", "alps.toml", "--split", "2,1,1,1", "--ranks", 6, "--dry-run")
    lines = cli("run", "sign", "Q*D-4 (it's $HOME)", *options).out.splitlines()
    wanted = ("partition=normal", "account=qcd", "time=12:00:00", "nodes=1", "ntasks=6", "array=1-3%50")
    assert {f"#SBATCH --{option}" for option in (*wanted, "exclusive")} < set(lines)
    assert lines[-3:-1] == ["module load openmpi", "source $HOME/cstardb/bin/activate"]
    assert lines[-1].startswith("exec srun --cpu-bind=cores -n 6 ")
    assert f'--part "$SLURM_ARRAY_TASK_ID" 3 {Path.cwd()}/scratch/cstardb-jobs/' in lines[-1]
    assert (row_counts(local_catalogue), Path("scratch").exists()) == (before, False)


def test_which_profile_applies(local_catalogue, monkeypatch):
    def accounts(**options):
        return re.findall(
            r"--account=(\w+)", local_catalogue.run_sign("tiny", dry_run=True, **options).script
        )

    add_with_files(local_catalogue, 1)
    assert accounts(on="slurm") == []
    profile("settings/cstardb/sites/default.toml", account="usual")
    assert accounts(on="slurm") == ["usual"]
    profile("settings/cstardb/sites/lumi.toml", account="named")
    monkeypatch.setenv("CSTARDB_SITE", "lumi")
    assert accounts(on="slurm") == ["named"]
    assert accounts(on="slurm", site=profile(account="given")) == ["given"]
    with pytest.raises(CstardbError, match=r"settings/cstardb/sites/alps\.toml: cannot be read"):
        accounts(on="slurm", site="alps")
    with pytest.raises(CstardbError, match="add --on slurm or --on folder"):
        accounts(site="lumi")


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"partiton": "a"}, "did you mean 'partition'"),
        ({"partition": "a\nb"}, "partition must be a name"),
        ({"time_limit": "12:00"}, "HH:MM:SS"),
        ({"nodes": 0}, "nodes must be"),
        ({"node_memory": 256}, 'such as "256G"'),
        ({"options": ["--array=1-2"]}, "without --array"),
        ({"options": ["--job=mine"]}, "without --array"),
        ({"options": ["-q long"]}, "--qos=long"),
        ({"setup": ["export PGPASSWORD=s3cret"]}, "which a job never needs"),
        ({"work_dir": "$NO_SUCH_PLACE/jobs"}, r"\$NO_SUCH_PLACE, which is not set"),
    ],
)
def test_a_faulty_profile_is_refused(keys, cause):
    with pytest.raises(CstardbError, match=rf"site\.toml: .*{cause}") as refusal:
        read_site(profile(**keys))
    assert "s3cret" not in str(refusal.value)
