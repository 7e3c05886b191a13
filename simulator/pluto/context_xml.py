"""The context description that a client downloads with PRINT."""

from collections.abc import Iterable, Mapping
from xml.etree.ElementTree import Element, SubElement, tostring

from simulator.pluto.attributes import Channel, IioDevice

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
