"""What a result records of how it was made."""

from functools import cached_property

from onnx_si.records.options import SPECS, Options

# A resumed run may differ in these. They change no result, or each image's own hashes cover them.
FREE = (
    *("scale", "offset", "layout", "mask_sha256", "reference_sha256", "own_inputs_sha256"),
    *("device", "memory", "max_pieces", "probes", "version", "model"),
)


class Settings(dict[str, object]):
    """Every option that can change a result, the hash of each file, and the version.

    It is a dict, as in the JSON. Our own code reads it through the typed properties.
    """

    @cached_property
    def options(self) -> Options:
        """A file stands as its name. An option that an earlier release lacked has its default."""
        return Options(**{name: self[name] for name in SPECS if name in self})  # type: ignore[arg-type]

    @property
    def release(self) -> tuple[int, ...]:
        return tuple(int(part) for part in str(self["version"]).split(".")[:2])

    def sha256(self, name: str) -> str | None:
        """The hash of the model, or of an option's file."""
        found = self.get(f"{name}_sha256")
        return None if found is None else str(found)

    def having(self, **more: object) -> "Settings":
        return Settings(self, **more)

    def differences(self, other: "Settings") -> dict[str, tuple[object, object]]:
        """Each setting that keeps results of these and of `other` out of one table."""
        files = [name for name, spec in SPECS.items() if spec.names_files]
        ours, theirs = (dict(each) | vars(each.options) for each in (self, other))
        pairs = {n: (ours.get(n), theirs.get(n)) for n in sorted(ours | theirs)}
        return {n: (a, b) for n, (a, b) in pairs.items() if a != b and n not in (*FREE, *files)}
