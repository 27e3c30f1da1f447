"""One recording of a batch: an order on standard input, and its outcome on standard output."""

import json
import os
import sys
from typing import Any

import shm_fusion
from shm_fusion.core.notices import print_notices


def _outcome(job: str, rig: dict[str, Any], output: str) -> dict[str, Any]:
    try:
        result = getattr(shm_fusion, job)(rig=rig, output=output, force=True)
    except (shm_fusion.InputError, OSError) as error:
        return {"error": str(error)}
    headlines = {line.label: line.text for line in result._report.headlines}
    return {"headlines": headlines, "warnings": result.warnings}


if __name__ == "__main__":
    for descriptor in sys.argv[1:]:
        print_notices(os.fdopen(int(descriptor), "w"))
    print(json.dumps(_outcome(**json.load(sys.stdin))))
