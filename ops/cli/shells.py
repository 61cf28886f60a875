"""Click's completion for each shell, mended where it would lose part of the line. Importing this registers them."""

from click.shell_completion import (
    BashComplete,
    CompletionItem,
    FishComplete,
    ShellComplete,
    ZshComplete,
    add_completion_class,
)

# Click's script matches paths by a pattern, which misses `~/` and names with commas.
_FISH = """\
function %(complete_func)s
    for line in (env %(complete_var)s=fish_complete COMP_WORDS=(commandline -cp) COMP_CWORD=(commandline -t) roamfs)
        set -l item (string split -m 1 , -- $line)
        switch $item[1]
            case dir
                __fish_complete_directories
            case file
                complete -C "__roamfs_any_path "(commandline -ct)
            case plain
                printf '%%s\\n' $item[2]
        end
    end
end

complete --no-files --command roamfs --arguments "(%(complete_func)s)"
"""


@add_completion_class
class _Bash(BashComplete):
    def get_completion_args(self) -> tuple[list[str], str]:
        """Bash splits HOST:PORT and --flag=value into three words each."""
        before, typed = super().get_completion_args()
        joined: list[str] = []
        for last, word in zip(["", *before], before, strict=False):
            if joined and ":" in (last, word):
                joined[-1] += word
            elif word != "=":
                joined.append(word)
        return joined, typed


class _WholeWords(ShellComplete):
    def get_completions(self, args: list[str], incomplete: str) -> list[CompletionItem]:
        """What is offered replaces all of --flag=value."""
        flag, equals, _ = incomplete.partition("=") if incomplete.startswith("--") else ("", "", "")
        found = super().get_completions(args, incomplete)
        return [CompletionItem(f"{flag}={one.value}") if equals and one.type == "plain" else one for one in found]


@add_completion_class
class _Zsh(_WholeWords, ZshComplete):
    pass


@add_completion_class
class _Fish(_WholeWords, FishComplete):
    source_template = _FISH


SHELLS: dict[str, type[ShellComplete]] = {"bash": _Bash, "zsh": _Zsh, "fish": _Fish}
