"""Sets the limits on input. Each is far above anything real, since a CDM is 2 to 20 KB."""

MIB = 1 << 20

MESSAGE_BYTES = MIB
NESTING_DEPTH = 32
RECORD_BYTES = 16 * MIB  # one Kafka record, unpacked
RECORD_REJECTIONS = 1000  # of one Kafka record, before the rest of it is given up
SKIP_BYTES = 128 * MIB  # searched for the next message after a bad one
IDLE_STEPS = 50_000  # moves past brackets, values or comments, with no message among them
HELD_ENTRIES = 100  # list entries with no CDM, kept to be rejected if a later entry has one
TEXT_CHARACTERS = 256  # of a name or an id
MAGNITUDE = 1e30  # of a number in SI units, so that no product of them overflows
