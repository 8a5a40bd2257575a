"""The `varflow` program. It imports next to nothing before it is ready for Ctrl-C."""

import signal
import sys

from varflow._status import Exit


def main() -> None:
    interrupted = False

    def interrupt(*_: object) -> None:
        nonlocal interrupted
        interrupted = True
        raise KeyboardInterrupt

    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, interrupt)
    try:
        from varflow._cli import main as run_command

        run_command(prog_name="varflow")
    except (KeyboardInterrupt, Exception) as error:
        # An extension module that is interrupted while it loads raises an error of its own.
        if isinstance(error, Exception) and not interrupted:
            raise
        print("Interrupted.", file=sys.stderr)
        sys.exit(Exit.INTERRUPTED)


if __name__ == "__main__":
    main()
