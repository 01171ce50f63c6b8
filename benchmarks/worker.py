"""Time onnx-si in a process of its own: `worker.py CASE`, where CASE is a pickle.

It tests the next image for each line of input, so that two can take turns. The option
`through` names another way than `SelectiveTest.run`: "Detector", or the path of an exported file.
"""

import json
import pickle
import resource
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import onnxruntime

from onnx_si import Detector, OnnxSiWarning, Result, SelectiveTest


def _tester(model: Path, options: dict[str, Any]) -> Callable[[Any], Any]:
    through = options.pop("through", None)
    if through is None:
        return SelectiveTest(model, **options).run
    if through == "Detector":
        return Detector(model, **options)
    one_thread = onnxruntime.SessionOptions()
    one_thread.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(through, one_thread)
    return lambda image: session.run(None, {"image": image[None]})


def main(path: str) -> None:
    warnings.simplefilter("ignore", OnnxSiWarning)
    model, images, options = pickle.loads(Path(path).read_bytes())
    test = None
    for line in sys.stdin:
        start = time.perf_counter()
        test = test or _tester(model, options)
        result = test(images[int(line)])
        found = {
            "seconds": time.perf_counter() - start,
            "peak": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
        }
        keys = result.to_dict() if isinstance(result, Result) else {}
        print(json.dumps(keys | found), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
