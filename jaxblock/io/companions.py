"""The other files of a set: named by the caller, or found beside the one that was."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from jaxblock.io.text import FormatError, PathLike, plain_name, read_text
from jaxblock.models._support.reports import listing

Named = Mapping[str, PathLike] | None
"""The option `companions`: files by their role in a set."""


def folded(name: str) -> str:
    """A name, as file systems that ignore letter case and Unicode forms see it."""
    return unicodedata.normalize("NFC", name).lower()


class Companions:
    """The files that go with `path`. Where two could fill a role, the caller has to name one.

    Attributes:
        named: the files that the caller gave, by role.
    """

    def __init__(self, path: PathLike, roles: Sequence[str], named: Named = None) -> None:
        self.path = Path(path)
        if not isinstance(named, Mapping | None):
            raise TypeError(f"companions must be a dict such as {{{roles[-1]!r}: path}}")
        self.named = {role: Path(file) for role, file in (named or {}).items()}
        for role, file in self.named.items():
            if role not in roles:
                cause = f"its companions are {', '.join(roles)}; {role!r} is none of them"
                raise FormatError(path, None, cause)
            if not file.is_file():
                raise FormatError(file, None, "no such file")
        self._files: dict[str, list[Path]] = {}
        try:
            for file in sorted(self.path.parent.iterdir()):
                self._files.setdefault(folded(plain_name(file)), []).append(file)
        except OSError as error:
            raise FormatError(path, None, f"cannot list its folder: {error.strerror}") from None

    @property
    def names(self) -> Iterable[str]:
        """The `folded` names in the folder, without compression suffixes."""
        return self._files.keys()

    def claim(self, role: str) -> None:
        """Give `path` itself this role."""
        if not self.named.setdefault(role, self.path).samefile(self.path):
            raise FormatError(self.path, None, f"it is the {role} file, but another was named too")

    def matching(self, names: Sequence[str]) -> list[Path]:
        """The files with one of these names: in the same letter case if any, compressed or not."""
        found = [file for name in names for file in self._files.get(folded(name), [])]
        found = [file for file in found if file.is_file()]
        return [file for file in found if plain_name(file) in names] or found

    def find(self, role: str, names: Sequence[str]) -> Path | None:
        """The file named for this role, or else the only one with one of these names."""
        if role in self.named:
            return self.named[role]
        found = self.matching(names)
        # A file may lie beside its own archive.
        if len(set(map(plain_name, found))) > 1 or (
            found[1:] and len(set(map(read_text, found))) > 1
        ):
            cause = f"name one of its {role} files: {listing([file.name for file in found])}"
            raise FormatError(self.path, None, f"{cause}; {_how(role)}")
        return found[0] if found else None

    def require(self, role: str, names: Sequence[str]) -> Path:
        """Like `find`, for a file that must be there. The first name is the usual one."""
        if found := self.find(role, names):
            return found
        cause = f"its companion file {names[0]} is missing; to name another, {_how(role)}"
        raise FormatError(self.path, None, cause)


def _how(role: str) -> str:
    return f"pass --companion {role}=FILE (companions={{{role!r}: FILE}})"
