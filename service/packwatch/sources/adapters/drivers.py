"""Saying why an adapter did not open, and what to install if that is the cause."""

import errno

from can import CanInterfaceNotImplementedError

_INSTALL = {
    "socketcan": "SocketCAN is part of Linux: run `sudo modprobe can_raw`. Elsewhere use another interface",
    "pcan": "Install PEAK's device driver with its PCAN-Basic library (on macOS, MacCAN's PCBUSB)",
    "kvaser": "Install Kvaser's drivers with CANlib",
    "vector": "Install Vector's XL Driver Library, on Windows",
    "ixxat": "Install IXXAT's VCI driver, on Windows",
    "systec": "Install SYS TEC's USB-CANmodul driver, on Windows",
    "nican": "Install NI-CAN, with 32-bit Python on Windows",
    "nixnet": "Install NI-XNET on Windows, and run `pip install python-can[nixnet]`",
    "usb2can": "Install 8devices' driver on Windows, and run `pip install python-can[pywin32]`",
    "neovi": "Install Intrepid's driver, and run `pip install python-can[neovi]`",
    "gs_usb": "Install libusb, and run `pip install python-can[gs-usb]`",
    "canalystii": "Install libusb, and run `pip install python-can[canalystii]`",
    "cantact": "Run `pip install python-can[cantact]`",
}


def explain(interface: str, error: Exception) -> str:
    """The cause and the remedy, as sentences."""
    cause = str(error).rstrip(".") or type(error).__name__
    if _driver_is_missing(error):
        remedy = _INSTALL.get(interface, "Install its maker's driver, as python-can's manual describes")
        return f"the {interface} driver is missing ({cause}). {remedy}."
    if "Permission denied" in cause:
        return f"{cause}. Add this user to the group that owns the device, which is often dialout."
    return f"{cause}. Check that the adapter is plugged in and up, and its channel and options."


def _driver_is_missing(error: Exception) -> bool:
    # Kvaser's module loads without its library, and then lacks the functions: hence the NameError.
    return (
        isinstance(error, CanInterfaceNotImplementedError | ImportError | NameError)
        or getattr(error, "errno", None) in (errno.EAFNOSUPPORT, errno.EPROTONOSUPPORT)
        or any(words in str(error) for words in ("library not found", "No backend available", "PF_CAN"))
    )
