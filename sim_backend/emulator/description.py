"""An emulated board's IIO devices: the part of a real board that pyadi-iio and the driver use."""

from dataclasses import dataclass, field
from xml.etree.ElementTree import Element, SubElement, tostring

_DTD = (
    '<?xml version="1.0" encoding="utf-8"?><!DOCTYPE context [<!ELEMENT context ANY><!ELEMENT context-attribute EMPTY>'
    "<!ELEMENT device ANY><!ELEMENT channel ANY><!ELEMENT attribute EMPTY><!ELEMENT debug-attribute EMPTY>"
    "<!ELEMENT scan-element EMPTY><!ATTLIST context name CDATA #REQUIRED>"
    "<!ATTLIST context-attribute name CDATA #REQUIRED value CDATA #REQUIRED>"
    "<!ATTLIST device id CDATA #REQUIRED name CDATA #REQUIRED>"
    "<!ATTLIST channel id CDATA #REQUIRED type CDATA #REQUIRED>"
    "<!ATTLIST attribute name CDATA #REQUIRED><!ATTLIST debug-attribute name CDATA #REQUIRED>"
    "<!ATTLIST scan-element index CDATA #REQUIRED format CDATA #REQUIRED>]>"
)
Attributes = dict[str, str]


@dataclass
class Device:
    """Attributes by holder: "" for the device, "DEBUG", or a channel such as "INPUT voltage0"."""

    name: str
    holders: dict[str, Attributes] = field(default_factory=dict)
    sample_format: str | None = None


def _chip(name: str, chains: int) -> Device:
    shared = {"sampling_frequency": "30720000", "rf_bandwidth": "18000000"}
    receiver = shared | {
        "hardwaregain": "71",
        "hardwaregain_available": "[-3 1 71]",
        "gain_control_mode": "slow_attack",
    }
    receiver |= {"rf_bandwidth_available": "[200000 1 56000000]", "quadrature_tracking_en": "1"}
    transmitter = shared | {"hardwaregain": "-10", "hardwaregain_available": "[-89.75 0.25 0]"}
    transmitter |= {"rf_bandwidth_available": "[200000 1 40000000]"}
    oscillator = {"frequency": "2450000000", "frequency_available": "[325000000 1 3800000000]", "powerdown": "0"}
    own = {"ensm_mode": "fdd", "calib_mode": "auto", "filter_fir_config": "", "multichip_sync": "0"}
    own |= {"xo_correction": "40000000", "xo_correction_available": "[39992000 1 40008000]"}
    own |= {"tx_path_rates": "BBPLL:983040000 DAC:122880000 T2:122880000 T1:61440000 TF:30720000 TXSAMP:30720000"}
    holders = {"": own, "DEBUG": {"loopback": "0"}, "INPUT temp0": {"input": "41000"}}
    holders["INPUT out"] = {"voltage_filter_fir_en": "0"}
    holders |= {f"OUTPUT altvoltage{number}": dict(oscillator) for number in range(2)}
    for chain in range(chains):
        holders |= {f"INPUT voltage{chain}": dict(receiver), f"OUTPUT voltage{chain}": dict(transmitter)}
    return Device(name, holders)


def devices_of(model: str, chains: int, engine: bool) -> list[Device]:
    """A freshly booted board. The control chips come first, then the receive and the transmit data devices."""
    wide = model == "fmcomms5"
    chips = [_chip("ad9361-phy", min(chains, 2)), *([_chip("ad9361-phy-B", 2)] if wide else [])]
    lanes: list[str] = [f"voltage{lane}" for lane in range(2 * chains)]
    adc = Device("cf-ad9361-A" if wide else "cf-ad9361-lpc", {f"INPUT {lane}": {} for lane in lanes}, "le:S12/16>>0")
    dac = Device("cf-ad9361-dds-core-lpc", {f"OUTPUT {lane}": {} for lane in lanes}, "le:S16/16>>0")
    dac.holders |= {f"OUTPUT altvoltage{tone}": {"raw": "1", "scale": "0.25"} for tone in range(4 * min(chains, 2))}
    devices = [*chips, adc, dac, *([Device("cf-ad9361-B"), Device("cf-ad9361-dds-core-B")] if wide else [])]
    if engine:
        own = ("enable", "state", "burst_count", "frame_length_raw", "startup_delay_raw", "sync_external", "sync_soft")
        gates = {
            f"OUTPUT channel{n}": dict.fromkeys(("enable", "polarity", "on_raw", "off_raw"), "0") for n in range(3)
        }
        devices.append(Device("adi-iio-fakedev", {"": dict.fromkeys(own, "0")} | gates))
        devices.append(Device("one-bit-adc-dac", {"OUTPUT voltage0": {"label": "PHASER_ENABLE", "raw": "0"}}))
    return devices


def to_xml(devices: list[Device], identity: Attributes) -> bytes:
    """What the `PRINT` command returns."""
    context = Element("context", name="local")
    for name, value in identity.items():
        SubElement(context, "context-attribute", name=name, value=value)
    for number, device in enumerate(devices):
        parent = SubElement(context, "device", id=f"iio:device{number}", name=device.name)
        for holder, attributes in device.holders.items():
            direction, _, channel = holder.partition(" ")
            element = SubElement(parent, "channel", id=channel, type=direction.lower()) if channel else parent
            if device.sample_format and channel.startswith("voltage"):
                SubElement(element, "scan-element", index=channel.removeprefix("voltage"), format=device.sample_format)
            for name in attributes:
                SubElement(element, "debug-attribute" if holder == "DEBUG" else "attribute", name=name)
    return _DTD.encode() + tostring(context)
