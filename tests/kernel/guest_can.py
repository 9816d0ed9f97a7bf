"""SocketCAN through unmodified python-can, on the guest's virtual bus `vcan0`."""

import can


def test_a_frame_crosses_the_virtual_bus():
    sent = can.Message(arbitration_id=0x351, data=bytes(range(8)), is_extended_id=False)
    with (
        can.Bus(interface="socketcan", channel="vcan0") as battery,
        can.Bus(interface="socketcan", channel="vcan0") as inverter,
    ):
        battery.send(sent, timeout=1.0)
        received = inverter.recv(timeout=1.0)
    assert (received.arbitration_id, received.is_extended_id) == (0x351, False)
    assert received.data == sent.data
