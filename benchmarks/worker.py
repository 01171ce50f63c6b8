"""Time onnx-si in a process of its own: `worker.py CASE`, where CASE is a pickle.

It tests the next image for each line of input, so that two counts of cores can take turns.
"""

import json
import pickle
import resource
import sys
import time
import warnings
from pathlib import Path

import onnx_si


def main(path: str) -> None:
    warnings.simplefilter("ignore", onnx_si.OnnxSiWarning)
    (model, images, options), test = pickle.loads(Path(path).read_bytes()), None
    for line in sys.stdin:
        start = time.perf_counter()
        test = test or onnx_si.SelectiveTest(model, **options)
        result = test.run(images[int(line)])
        found = {
            "seconds": time.perf_counter() - start,
            "peak": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
        }
        print(json.dumps(result.to_dict() | found), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
