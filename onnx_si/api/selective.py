"""The test of a model's anomalies, as Python programs use it."""

from collections.abc import Iterator
from typing import Any, cast

from onnx_si.base.messages import warn
from onnx_si.graph.load import ModelSource
from onnx_si.images.listing import ImageSource, Sources
from onnx_si.pipeline.batch import BatchRun, labels_of
from onnx_si.pipeline.pipeline import Pipeline
from onnx_si.pipeline.result import Result
from onnx_si.records.options import Options, naming_options
from onnx_si.search.tracks import Progress


class SelectiveTest:
    """Finds what a model cannot reconstruct, and gives valid p-values for it.

    For an image `x = s + noise` with the region `A`, the selective p-value is that of `eta's = 0`,
    where `eta` is the contrast of `A`, conditional on the model selecting `A` [1]_. With a
    `profile` from `fit`, each result also has the conformal p-value of the whole image, and its
    findings.

    The model is prepared once. Threads may share one test.

    Parameters
    ----------
    model : path or onnx.ModelProto
        The VAE, or its encoder if `decoder` is given.
    **options
        The options of `onnx-si test`, with underscores. An array may stand for a file.

    References
    ----------
    .. [1] Miwa et al., "Statistical Test for Anomaly Detections by Variational Auto-Encoders",
       2024.

    Examples
    --------
    >>> import numpy as np, onnx_si
    >>> test = onnx_si.SelectiveTest(onnx_si.example("vae_torch.onnx"), threshold=1.2, sigma=1.0)
    >>> result = test.run(np.load(onnx_si.example("anomalous.npy")))
    >>> result.status, result.significant
    ('tested', True)
    """

    @naming_options(Options)
    def __init__(self, model: ModelSource, **options: Any) -> None:
        self._pipeline = Pipeline.of(model, options)
        self.options = self._pipeline.options
        self.profile = self._pipeline.profile
        self.settings = self._pipeline.settings
        self.warnings = self._pipeline.warnings

    def run(
        self,
        image: ImageSource,
        *,
        mask: ImageSource | None = None,
        progress: Progress | None = None,
    ) -> Result:
        """Test one image.

        Parameters
        ----------
        image : array or path
        mask : array or path, optional
            The image's own mask.
        progress : callable, optional
            It is told the share of a search that is done.

        Returns
        -------
        Result

        Examples
        --------
        >>> import onnx_si
        >>> test = onnx_si.SelectiveTest(onnx_si.example("vae_torch.onnx"))
        >>> test.run(onnx_si.example("anomalous.npy")).pvalue < 0.05
        True
        """
        return self._tested(image, mask, True, progress)

    def detect(self, image: ImageSource, *, mask: ImageSource | None = None) -> Result:
        """Find the region and give the conformal p-value, with no search.

        Parameters
        ----------
        image, mask
            As for `run`.

        Returns
        -------
        Result

        Examples
        --------
        >>> import onnx_si
        >>> test = onnx_si.SelectiveTest(onnx_si.example("vae_torch.onnx"))
        >>> test.detect(onnx_si.example("anomalous.npy")).status
        'detected'
        """
        return self._tested(image, mask, False, None)

    def _tested(
        self, image: ImageSource, mask: ImageSource | None, search: bool, progress: Progress | None
    ) -> Result:
        read = self._pipeline.reader.with_companions(mask).one(image)
        result = self._pipeline.analyse(read, search, progress)
        warn(result.warnings, 3)
        return result

    def run_many(self, images: Sources, *, groups: ImageSource | None = None) -> Iterator[Result]:
        """Test many images, on all cores.

        Parameters
        ----------
        images : array, path or iterable of them
            Stacks, files, folders or patterns.
        groups : labels, path, "folder" or "file", optional
            As `--groups`. Each result then has the p-value of its whole group.

        Yields
        ------
        Result
            In order. An image that cannot be tested has the status "error".

        Examples
        --------
        >>> import numpy as np, onnx_si
        >>> test = onnx_si.SelectiveTest(onnx_si.example("vae_torch.onnx"))
        >>> [result.status for result in test.run_many(np.zeros((2, 16, 16)))]
        ['no_region', 'no_region']
        """
        reader = self._pipeline.reader
        listing = reader.listing(images)
        listing = listing if groups is None else list(listing)
        run = BatchRun(self._pipeline, labels=labels_of(reader, listing, groups))
        warn(run.notices)

        def results() -> Iterator[Result]:
            yield from (cast(Result, outcome.record) for outcome in run(reader.many(listing)))
            warn(run.unlike_profile())

        return results()
