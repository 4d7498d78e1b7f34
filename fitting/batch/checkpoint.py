"""Each finished job on disk, so that a run can resume."""

import hashlib
import json
from pathlib import Path
from typing import Any

from fitting.batch.jobs import Job
from fitting.batch.worker import JobOutput
from fitting.formats.result_json import FitStatus
from fitting.report.folder import OutputFolder
from jaxorb.errors import InputError
from jaxorb.files.atomic import encoded

FORMAT_VERSION = 1
_NAME = "checkpoint.json"


def store(out: OutputFolder, job: Job, outcome: JobOutput, full: bool) -> None:
    """The old checkpoint goes first and the new one comes last, so that one always vouches for its files."""
    folder, files = out.of_fit(job.folder), dict(outcome.files)
    folder.remove([_NAME])
    if outcome.record["status"] not in (FitStatus.BAD_INPUT, FitStatus.FAILED):
        contents = {
            "format_version": FORMAT_VERSION,
            "fingerprint": job.fingerprint,
            "full": full,
            "files": list(files),
            # The case file is there to be edited.
            "sha256": {name: _digest(encoded(text)) for name, text in files.items() if name != "case.toml"},
            "result": outcome.record,
        }
        files[_NAME] = json.dumps(contents, allow_nan=False) + "\n"
    if files or folder.path.is_dir():
        folder.write(files)


def exists(objects: Path, job: Job) -> bool:
    return (objects / job.folder / _NAME).is_file()


def load(objects: Path, job: Job, full: bool, report: bool = False) -> dict[str, Any] | None:
    """The stored result, unless it or a file is absent or damaged, or the inputs or settings differ."""
    path = objects / job.folder / _NAME
    try:
        stored = json.loads(path.read_bytes())
        version = stored["format_version"]
        newer = version > FORMAT_VERSION
        if not newer:
            record, files = stored["result"], set(stored["files"])
            whole = files <= {file.name for file in path.parent.iterdir()}
            whole &= record.keys() >= {"status", "message", "state", "residuals", "parameters", "warnings"}
            digests = stored.get("sha256", {}).items()
            whole &= all(_digest((path.parent / name).read_bytes()) == digest for name, digest in digests)
            enough = (not full or stored["full"]) and (not report or "report.html" in files)
            return record if whole and enough and stored["fingerprint"] == job.fingerprint else None
    except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError):
        return None
    raise InputError(
        f"checkpoint format {version} is newer than this jaxorb reads. Upgrade, or change --out.", path
    )


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
