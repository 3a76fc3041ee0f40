"""`torch-oco portfolio`, which groups the commands on price tables."""

from torch_oco.cli import _options, _portfolio_joint, _portfolio_online, _portfolio_robust

_KINDS = (_portfolio_robust, _portfolio_joint, _portfolio_online)
EXAMPLES = [line for kind in _KINDS for line in kind.EXAMPLES]


def register(commands: "_options.Commands") -> None:
    summary = "choose portfolio weights from a table of prices"
    parser = _options.add_command(commands, "portfolio", summary, "\n  ".join(EXAMPLES))
    kinds = parser.add_subparsers(title="kinds", metavar="KIND", required=True)
    for kind in _KINDS:
        kind.register(kinds)
