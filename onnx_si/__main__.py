"""`python -m onnx_si`."""

from onnx_si.cli.main import main

if __name__ == "__main__":
    main(prog_name="onnx-si")
