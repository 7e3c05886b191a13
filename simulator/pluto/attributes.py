"""IIO devices, channels and attributes, and the XML that describes them to a client.

An attribute refuses a value as the kernel does, with an `OSError` that carries an errno.
Text that does not parse raises `ValueError`.
"""

import errno
import os
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from xml.etree.ElementTree import Element, SubElement, tostring

# libiio validates the description, and warns of one without a document type.
_PROLOGUE = """<?xml version="1.0" encoding="utf-8"?>
<!DOCTYPE context [
<!ELEMENT context (context-attribute*, device*)>
<!ATTLIST context name CDATA #REQUIRED description CDATA #REQUIRED>
<!ELEMENT context-attribute EMPTY>
<!ATTLIST context-attribute name CDATA #REQUIRED value CDATA #REQUIRED>
<!ELEMENT device (channel*, attribute*, debug-attribute*)>
<!ATTLIST device id CDATA #REQUIRED name CDATA #REQUIRED>
<!ELEMENT channel (scan-element?, attribute*)>
<!ATTLIST channel id CDATA #REQUIRED type CDATA #REQUIRED name CDATA #IMPLIED>
<!ELEMENT scan-element EMPTY>
<!ATTLIST scan-element index CDATA #REQUIRED format CDATA #REQUIRED>
<!ELEMENT attribute EMPTY>
<!ATTLIST attribute name CDATA #REQUIRED>
<!ELEMENT debug-attribute EMPTY>
<!ATTLIST debug-attribute name CDATA #REQUIRED>
]>
"""


def refusal(code: int = errno.EINVAL) -> OSError:
    """Return the error that a client receives as `-code`."""
    return OSError(code, os.strerror(code))


def _read_only(_: str) -> None:
    raise refusal(errno.EACCES)


@dataclass
class Attribute:
    """One sysfs file."""

    read: Callable[[], object]
    write: Callable[[str], None] = _read_only


@dataclass
class Channel:
    """One channel. Those with a `sample_format` carry samples, in the order listed."""

    id: str
    output: bool
    attributes: dict[str, Attribute]
    name: str | None = None
    sample_format: str | None = None


@dataclass
class IioDevice:
    """One of the Pluto's Linux devices."""

    id: str
    name: str
    channels: list[Channel]
    attributes: dict[str, Attribute] = field(default_factory=dict)
    debug_attributes: dict[str, Attribute] = field(default_factory=dict)

    def find(self, *address: str) -> Attribute:
        """Return the attribute at `[INPUT channel | OUTPUT channel | DEBUG] name`."""
        match address:
            case [name]:
                group = self.attributes
            case ["DEBUG", name]:
                group = self.debug_attributes
            case ["INPUT" | "OUTPUT" as direction, channel_id, name]:
                group = self._channel(channel_id, direction == "OUTPUT").attributes
            case _:
                raise refusal()
        if name not in group:
            raise refusal(errno.ENOENT)
        return group[name]

    def _channel(self, channel_id: str, output: bool) -> Channel:
        for channel in self.channels:
            if (channel.id, channel.output) == (channel_id, output):
                return channel
        raise refusal(errno.ENXIO)


def number(text: str, low: float, high: float) -> float:
    """Parse the number in `text`, which must lie between `low` and `high`."""
    value = float(text.removesuffix("dB"))
    if not low <= value <= high:
        raise refusal()
    return value


def constant(value: object) -> Attribute:
    """Return a read-only attribute."""
    return Attribute(lambda: value)


def choice(value: str, options: Collection[str]) -> Attribute:
    """Return an attribute that stores one of `options` and has no other effect."""

    def write(text: str) -> None:
        nonlocal value
        if text not in options:
            raise refusal()
        value = text

    return Attribute(lambda: value, write)


def context_xml(attributes: Mapping[str, str], devices: Iterable[IioDevice]) -> bytes:
    """Describe a context with these context attributes and devices."""
    context = Element("context", name="local", description="virtual Pluto")
    for name, value in attributes.items():
        SubElement(context, "context-attribute", name=name, value=value)
    for device in devices:
        element = SubElement(context, "device", id=device.id, name=device.name)
        element.extend([_channel(channel, index) for index, channel in enumerate(device.channels)])
        for name in device.attributes:
            SubElement(element, "attribute", name=name)
        for name in device.debug_attributes:
            SubElement(element, "debug-attribute", name=name)
    return (_PROLOGUE + tostring(context, encoding="unicode")).encode()


def _channel(channel: Channel, index: int) -> Element:
    element = Element("channel", id=channel.id, type="output" if channel.output else "input")
    if channel.name:
        element.set("name", channel.name)
    if channel.sample_format:
        SubElement(element, "scan-element", index=str(index), format=channel.sample_format)
    for name in channel.attributes:
        SubElement(element, "attribute", name=name)
    return element
