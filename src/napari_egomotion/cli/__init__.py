"""The `napari-egomotion` command."""

import argparse
import signal
import threading
from collections.abc import Sequence
from importlib.metadata import version

import napari_egomotion as ego
from napari_egomotion.cli.arguments import add_commands
from napari_egomotion.cli.terminal import complain, explain


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    parser = argparse.ArgumentParser(
        prog="napari-egomotion",
        description=ego.__doc__,
        epilog="COMMAND --help gives a command's options and examples. The exit status is 0 if all "
        "went well, 1 if an input failed, 2 for wrong usage, and 130 if interrupted.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=version("napari-egomotion"))
    commands = parser.add_subparsers(
        title="commands", metavar="COMMAND", dest="command", required=True
    )
    add_commands(commands)
    options = parser.parse_args(arguments)
    # These load the libraries, which --help need not wait for.
    from napari_egomotion.cli.from_options import run_batch
    from napari_egomotion.runs.outputs import UsageError

    # As an exception, so that no half-written file is left.
    is_main = threading.current_thread() is threading.main_thread()
    before = signal.signal(signal.SIGTERM, _terminate) if is_main else None
    try:
        if options.command == "demo":
            from napari_egomotion.cli.demo import run_demo

            return run_demo(options)
        if options.command == "align":
            from napari_egomotion.cli.aligning import run_align

            return run_align(options)
        return run_batch(options)
    except UsageError as error:
        commands.choices[options.command].error(explain(error, options))
    except (ValueError, OSError) as error:
        complain(explain(error, options))
        return 1
    except KeyboardInterrupt:
        complain("interrupted.")
        return 130
    finally:
        if before is not None:
            signal.signal(signal.SIGTERM, before)


def _terminate(number: int, _: object) -> None:
    raise SystemExit(128 + number)
