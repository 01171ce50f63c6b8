"""The commands' options, made from their one declaration, and their help in sections."""

from collections.abc import Callable, Iterable
from typing import Any

import click

from onnx_si.records.options import SPECS, Options, flag

FILE = click.Path(readable=False)  # Only for completion: the readers give the errors.
SEVERAL: dict[str, Any] = {
    "type": FILE,
    "multiple": True,
    "callback": lambda _, __, given: given[0] if len(given) == 1 else given or None,
}


def file_option(*names: str, metavar: str = "FILE", **more: Any) -> Callable[..., Any]:
    return click.option(*names, type=FILE, metavar=metavar, **more)


json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
groups_option = click.option(
    "--groups",
    type=FILE,
    metavar="FILE",
    help="A label for each image, such as its patient; or `folder` or `file`, for the image's own.",
)
truth_option = click.option(
    "--truth", metavar="MASKS...", help="True masks: a stack, folders or a pattern.", **SEVERAL
)

# A command's help shows these, with the options that are the command's own; or all, if it has few.
COMMON = ("profile", "scan", "threshold", "sigma", "select", "resize", "mask", "alpha", "search")
FEW_OPTIONS = 16
USUAL = "Common options"
ALL_OPTIONS = "onnx_si.all_options"
SECTIONS = {
    "Model and files": ("model", "files"),
    "Score": ("region", "score"),
    "Noise": ("noise model", "noise"),
    "Hypothesis": ("hypothesis",),
    "Search and work": ("search", "work"),
}


def _show_all(ctx: click.Context, _: click.Parameter, asked: bool) -> None:
    if asked and not ctx.resilient_parsing:
        ctx.meta[ALL_OPTIONS] = True
        click.echo(ctx.get_help())
        ctx.exit()


class Command(click.Command):
    """Its help shows the common options, and `--help-all` the rest in sections.

    Those named in `greedy` take all the words that follow.
    """

    greedy: tuple[str, ...] = ()

    def __init__(self, *arguments: Any, **named: Any) -> None:
        super().__init__(*arguments, **named)
        eager: Any = {
            "is_flag": True,
            "is_eager": True,
            "expose_value": False,
            "callback": _show_all,
        }
        self.params.append(click.Option(["--help-all"], help="Show every option.", **eager))

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[Any]] = {title: [] for title in (USUAL, *SECTIONS)}
        place = {name: i for i, name in enumerate(COMMON)}
        options = [each for each in self.get_params(ctx) if isinstance(each, click.Option)]
        for option in sorted(options, key=lambda each: place.get(str(each.name), len(place))):
            if record := option.get_help_record(ctx):
                sections[_section(str(option.name), len(options))].append(record)
        for title, records in sections.items():
            if records and (title == USUAL or ctx.meta.get(ALL_OPTIONS)):
                with formatter.section(title):
                    formatter.write_dl(records, col_max=26)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """A shell turns `--normal good/*.png` into many words."""
        words: list[str] = []
        taking = None
        for word in args:
            if word.startswith("-"):
                taking = next((f for f in self.greedy if word.split("=")[0] == f), None)
            elif taking and words[-1] != taking and not word.lower().endswith(".onnx"):
                words.append(taking)
            words.append(word)
        return super().parse_args(ctx, words)


def _section(name: str, among: int) -> str:
    if name in COMMON or name not in SPECS or among <= FEW_OPTIONS:
        return USUAL
    return next(title for title, groups in SECTIONS.items() if SPECS[name].group in groups)


def _pairs(ctx: click.Context, parameter: click.Parameter, values: tuple[str, ...]) -> Any:
    pairs = [value.split("=", 1) for value in values]
    if any(len(pair) != 2 for pair in pairs):
        raise click.BadParameter("expected NAME=FILE")
    return dict(pairs) or None


def shape_option(command: Callable[..., Any]) -> Callable[..., Any]:
    def parse(ctx: click.Context, parameter: click.Parameter, value: str | None) -> Any:
        lengths = value and value.lower().replace(",", "x").split("x")
        if lengths and not all(n.strip().isdecimal() and int(n) for n in lengths):
            raise click.BadParameter("expected lengths such as 64x64 or 3x64x64")
        return tuple(map(int, lengths)) if lengths else None

    text = "The image's shape, if the model does not fix it."
    return click.option("--shape", metavar="HxW", callback=parse, help=text)(command)


def labelled_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the options that go with --anomalous."""
    groups = file_option("--anomalous-groups", help="The anomalies' --groups, if they differ.")
    text = "The anomalies' --mask, if it differs."
    mask = click.option("--anomalous-mask", metavar="FILE", help=text, **SEVERAL)
    return truth_option(mask(groups(command)))


def named_options(*names: str) -> Callable[..., Any]:
    return test_options(without=SPECS.keys() - set(names))


def test_options(*groups: str, without: Iterable[str] = ()) -> Callable[..., Any]:
    """Add the options of `groups`, or of all groups."""

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for name, spec in reversed(SPECS.items()):
            if (groups and spec.group not in groups) or name in without:
                continue
            default = getattr(Options, name)
            names = flag(name)
            more: dict[str, Any] = {"type": spec.kind}
            if spec.kind is bool:
                names += f"/--no-{names[2:]}" if default or spec.group in ("score", "files") else ""
                more = {"is_flag": True, "default": None}
            elif spec.kind == "pairs":
                more = {"multiple": True, "callback": _pairs}
            elif spec.kind == "files":
                more = SEVERAL
            elif spec.kind in ("numbers", "channels"):
                more["type"] = str
            elif spec.kind == "names":
                more = {"multiple": True, "callback": lambda _, __, given: ",".join(given) or None}
            elif spec.names_files:
                more["type"] = FILE
            elif isinstance(spec.kind, tuple):
                more["type"] = click.Choice(spec.kind)
            # It stays None unless it is given, since a profile's value comes before the default.
            text = spec.help + (f" [{'on' if default is True else default}]" if default else "")
            option = click.option(names, name, metavar=spec.metavar, help=text, **more)
            command = option(command)
        return command

    return decorate
