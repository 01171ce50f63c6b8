"""What `onnx-si` and `python -m onnx_si` run."""

import gc


def run() -> None:
    """Modules live to the end, so the garbage collector is spared them: that saves a tenth of a
    small test's time."""
    gc.disable()
    from onnx_si.cli.main import main

    gc.freeze()
    gc.enable()
    main(prog_name="onnx-si")


if __name__ == "__main__":
    run()
