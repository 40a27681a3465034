"""R's RDS files with S4 objects in them. The rdata library writes all but that one type."""

import dataclasses
import gzip
import io
from typing import Any

import numpy as np
from rdata.conversion import convert_python_to_r_data
from rdata.conversion.to_r import DEFAULT_CLASS_MAP, build_r_object
from rdata.parser import RObject, RObjectType
from rdata.unparser import UnparserXDR

# From "R Internals": the general-purpose bit that marks an S4 object.
S4_BIT = 1 << 4


@dataclasses.dataclass(frozen=True)
class S4:
    """An object of an R package's class. A dict is a named list, and a list an unnamed one."""

    name: str
    package: str
    slots: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class _ClassName:
    name: str
    package: str


def rds_bytes(value: Any) -> bytes:
    """The content of a file that `readRDS` opens."""
    constructors: Any = {**DEFAULT_CLASS_MAP, S4: _s4, _ClassName: _class_name}
    data = convert_python_to_r_data(value, constructor_dict=constructors)
    content = io.BytesIO()
    # Simulated numbers hardly compress, so a higher level would only take longer.
    with gzip.GzipFile(fileobj=content, mode="wb", compresslevel=3, mtime=0) as file:
        _Unparser(file).unparse_r_data(data)  # type: ignore[arg-type]
    return content.getvalue()


def _s4(value: S4, converter: Any) -> RObject:
    slots = value.slots | {"class": _ClassName(value.name, value.package)}
    attributes = converter.convert_to_r_attributes(slots)
    return build_r_object(RObjectType.S4, is_object=True, attributes=attributes, gp=S4_BIT)


def _class_name(value: _ClassName, converter: Any) -> RObject:
    name = converter.convert_to_r_object(np.array([value.name]))
    attributes = converter.convert_to_r_attributes({"package": value.package})
    return build_r_object(RObjectType.STR, value=name.value, attributes=attributes)


class _Unparser(UnparserXDR):
    def unparse_r_object(self, obj: RObject) -> None:
        """An S4 object is its flags and then its slots, which R keeps as attributes."""
        if obj.info.type is not RObjectType.S4:
            return super().unparse_r_object(obj)
        is_object, has_attributes = 1 << 8, 1 << 9
        self.unparse_int(RObjectType.S4.value | is_object | has_attributes | obj.info.gp << 12)
        assert obj.attributes is not None
        return self.unparse_r_object(obj.attributes)
