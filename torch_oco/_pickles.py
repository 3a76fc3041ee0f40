"""What a pickle holds.

It names only public classes, each as `torch_oco.NAME`, so files may move. A record whose fields are
all public is pickled as it is. Every other public class is `Versioned`: it stores plain data with a
version, and builds its private parts again from them. `_released.py` opens earlier pickles.
"""

from collections.abc import Collection, Iterator
from types import MemberDescriptorType, ModuleType
from typing import Any, ClassVar

_PACKAGE = "torch_oco"
_VERSION_KEY = "_pickle_version"

#: The module that defines each public class and function.
homes: dict[Any, str] = {}


def publish(folder: ModuleType, public: Collection[str]) -> None:
    """Have a loaded folder's `public` classes and functions pickled under the package's name."""
    for item in map(vars(folder).get, public):
        if callable(item) and item.__module__.startswith(f"{_PACKAGE}."):
            homes[item], item.__module__ = item.__module__, _PACKAGE


class Versioned:
    """A public class that is pickled, and copied, as plain data with a version.

    By default the data are the object's fields. A class that holds private objects overrides
    `_stored` and `_restore`, and raises `_pickle_version` whenever the stored fields change.
    """

    _pickle_version: ClassVar[int] = 1

    def _stored(self) -> dict[str, Any]:
        """The fields to store: builtins, tensors, arrays, public objects and the user's own."""
        return dict(vars(self))

    def _restore(self, fields: dict[str, Any], version: int) -> None:
        """Take up what `_stored` gave. `version` is 0 for the fields that a 0.1.0 release held."""
        vars(self).update(fields)

    def __getstate__(self) -> dict[str, Any]:
        slots = {name: getattr(self, name) for name in _slots(self) if hasattr(self, name)}
        return self._stored() | slots | {_VERSION_KEY: self._pickle_version}

    def __setstate__(self, state: Any) -> None:
        # Without `__getstate__`, a user's subclass with slots was stored as two dictionaries.
        fields = {**(state[0] or {}), **state[1]} if isinstance(state, tuple) else dict(state)
        if (version := fields.pop(_VERSION_KEY, 0)) > self._pickle_version:
            raise ValueError(
                f"this {type(self).__name__} was pickled in version {version} of its format, and "
                f"this release reads up to {self._pickle_version}; upgrade torch-oco"
            )
        for name in fields.keys() & _slots(self):
            object.__setattr__(self, name, fields.pop(name))
        self._restore(fields, version)


def _slots(item: object) -> Iterator[str]:
    for cls in type(item).__mro__:
        if "__slots__" in vars(cls):
            yield from (k for k, v in vars(cls).items() if isinstance(v, MemberDescriptorType))
