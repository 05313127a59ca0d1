# Stores one value of each kind, for the test of Vyper's storage layout.
import owned

initializes: owned

struct Point:
    x: uint128
    y: uint64

small: uint8
negative: int16
tag: bytes4
flag_set: bool
notice: String[100]
data: Bytes[40]
grid: uint8[3][2]
rows: DynArray[DynArray[uint256, 2], 3]
by_tag: HashMap[bytes4, DynArray[Point, 2]]
points: Point[2]
by_name: HashMap[address, HashMap[String[10], Point]]
by_number: HashMap[int8, String[8]]
scratch: transient(uint256)


@deploy
def __init__():
    owned.owner = convert(4660, address)
    self.small = 200
    self.negative = -300
    self.tag = 0xdeadbeef
    self.flag_set = True
    self.notice = "a text that is longer than the thirty-two bytes of a slot"
    self.data = b"\x00\xff\x00"
    self.grid[1][2] = 9
    self.rows = [[4], [5, 6]]
    self.by_tag[0x12345678] = [Point(x=9, y=10), Point(x=11, y=12)]
    self.points[1] = Point(x=3, y=4)
    self.by_name[owned.owner]["key"] = Point(x=7, y=8)
    self.by_number[-2] = "text"
