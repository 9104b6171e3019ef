"""An emulated board's IIO devices as they boot. Names, ranges and values follow pyadi-iio's dumps of real boards."""

from dataclasses import dataclass, field
from xml.etree.ElementTree import Element, SubElement, tostring

_DTD = (
    '<?xml version="1.0" encoding="utf-8"?><!DOCTYPE context [<!ELEMENT context ANY><!ELEMENT context-attribute EMPTY>'
    "<!ELEMENT device ANY><!ELEMENT channel ANY><!ELEMENT attribute EMPTY><!ELEMENT debug-attribute EMPTY>"
    "<!ELEMENT scan-element EMPTY><!ATTLIST context name CDATA #REQUIRED>"
    "<!ATTLIST context-attribute name CDATA #REQUIRED value CDATA #REQUIRED>"
    "<!ATTLIST device id CDATA #REQUIRED name CDATA #REQUIRED label CDATA #IMPLIED>"
    "<!ATTLIST channel id CDATA #REQUIRED type CDATA #REQUIRED name CDATA #IMPLIED>"
    "<!ATTLIST attribute name CDATA #REQUIRED><!ATTLIST debug-attribute name CDATA #REQUIRED>"
    "<!ATTLIST scan-element index CDATA #REQUIRED format CDATA #REQUIRED>]>"
)
Attributes = dict[str, str]
RECEIVE_LO, TRANSMIT_LO = "OUTPUT altvoltage0", "OUTPUT altvoltage1"
_RECEIVE_PORTS = "A_BALANCED B_BALANCED C_BALANCED A_N A_P B_N B_P C_N C_P TX_MONITOR1 TX_MONITOR2 TX_MONITOR1_2"


@dataclass(eq=False)
class Device:
    """Attributes by holder: "" for the device, "DEBUG", or a channel such as "INPUT voltage0"."""

    name: str
    holders: dict[str, Attributes] = field(default_factory=dict)
    sample_format: str | None = None
    label: str | None = None
    channel_names: dict[str, str] = field(default_factory=dict)
    registers: dict[int, int] = field(default_factory=dict)
    _address: int = 0

    def read(self, holder: str, name: str) -> str:
        """One attribute."""
        if name == "direct_reg_access":
            return f"0x{self.registers.get(self._address, 0):X}"
        return self.holders[holder][name]

    def write(self, holder: str, name: str, value: str) -> None:
        """Set one attribute that exists. `direct_reg_access` takes an address to read, or an address and a value."""
        if name == "direct_reg_access":
            self._address, *values = (int(word, 0) for word in value.split())
            if values:
                self.registers[self._address] = values[0]
        else:
            self.holders[holder][name] = value


def is_ad9363(model: str, chains: int) -> bool:
    """A Pluto that was booted as an AD9361, for its second chain, has that chip's range and bandwidth."""
    return model == "pluto" and chains == 1


def chip_attributes(model: str, chains: int, factory_reference: int) -> dict[str, Attributes]:
    """Of one transceiver."""
    shared = {"sampling_frequency": "30720000", "sampling_frequency_available": "[2083333 1 61440000]"}
    shared |= {"rf_bandwidth": "18000000"}
    receiver = shared | {"hardwaregain": "71", "hardwaregain_available": "[-3 1 71]"}
    receiver |= {"gain_control_mode": "slow_attack", "rf_bandwidth_available": "[200000 1 56000000]"}
    receiver |= {"gain_control_mode_available": "manual fast_attack slow_attack hybrid"}
    receiver |= {f"{what}_tracking_en": "1" for what in ("quadrature", "rf_dc_offset", "bb_dc_offset")}
    receiver |= {"rssi": "115.00 dB", "rf_port_select": "A_BALANCED", "rf_port_select_available": _RECEIVE_PORTS}
    transmitter = shared | {"hardwaregain": "-10", "hardwaregain_available": "[-89.750000 0.250000 0.000000]"}
    transmitter |= {"rf_bandwidth_available": "[200000 1 40000000]"}
    transmitter |= {"rssi": "0.00 dB", "rf_port_select": "A", "rf_port_select_available": "A B"}
    pull = 0 if model in ("fmcomms2", "fmcomms3") else 8000  # These trim their crystal, and assume 40 MHz.
    own = {"xo_correction": str(factory_reference)}
    own |= {"xo_correction_available": f"[{factory_reference - pull} 1 {factory_reference + pull}]"}
    own |= {"ensm_mode": "fdd", "ensm_mode_available": "sleep wait alert fdd pinctrl pinctrl_fdd_indep"}
    own |= {"calib_mode": "auto", "calib_mode_available": "auto manual manual_tx_quad tx_quad rf_dc_offs"}
    own |= {"filter_fir_config": "", "multichip_sync": "0"}
    own |= {"trx_rate_governor": "nominal", "trx_rate_governor_available": "nominal highest_osr"}
    own |= {"tx_path_rates": "BBPLL:983040000 DAC:122880000 T2:122880000 T1:61440000 TF:30720000 TXSAMP:30720000"}
    debug = {"loopback": "0", "bist_prbs": "0", "bist_tone": "0", "direct_reg_access": ""}
    holders = {"": own, "DEBUG": debug, "INPUT temp0": {"input": "41000"}}
    holders["INPUT out"] = {"voltage_filter_fir_en": "0"}
    for oscillator, boot, lowest in ((RECEIVE_LO, 2_400_000_000, 70_000_000), (TRANSMIT_LO, 2_450_000_000, 46_875_001)):
        reach = "[325000000 1 3800000000]" if is_ad9363(model, chains) else f"[{lowest} 1 6000000000]"
        holders[oscillator] = {"frequency": str(boot), "frequency_available": reach, "powerdown": "0"}
    for chain in range(chains):
        holders |= {f"INPUT voltage{chain}": dict(receiver), f"OUTPUT voltage{chain}": dict(transmitter)}
    return holders


def gpio(trigger_pin: bool) -> Device:
    """A Pluto's spare pins."""
    holders = {"INPUT voltage0": {"label": "MUXOUT", "raw": "0"}}
    if trigger_pin:
        holders["OUTPUT voltage0"] = {"label": "PHASER_ENABLE", "raw": "0"}
    return Device("one-bit-adc-dac", holders)


def to_xml(devices: list[Device], identity: Attributes) -> bytes:
    """What the `PRINT` command returns."""
    context = Element("context", name="local")
    for name, value in identity.items():
        SubElement(context, "context-attribute", name=name, value=value)
    for number, device in enumerate(devices):
        parent = SubElement(context, "device", id=f"iio:device{number}", name=device.name)
        if device.label:
            parent.set("label", device.label)
        for holder, attributes in device.holders.items():
            direction, _, channel = holder.partition(" ")
            element = SubElement(parent, "channel", id=channel, type=direction.lower()) if channel else parent
            if holder in device.channel_names:
                element.set("name", device.channel_names[holder])
            if device.sample_format and channel.startswith("voltage"):
                SubElement(element, "scan-element", index=channel.removeprefix("voltage"), format=device.sample_format)
            for name in attributes:
                SubElement(element, "debug-attribute" if holder == "DEBUG" else "attribute", name=name)
    return _DTD.encode() + tostring(context)
