"""Decrypt one file of a udlrcfs pool by following docs/format.md, with no code of udlrcfs.

Usage: decrypt.py KEY_FILE PATH_IN_POOL BACKEND_DIR... > out

The pool must be cleanly unmounted, have all its backends, and have no snapshots.
"""

import io
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from argon2.low_level import Type, hash_secret_raw
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from zstandard import ZstdDecompressor

# A schema is "int", "bytes" (with a length), a number of bytes, a tuple for a structure,
# a list of one schema for a list, or a dict of the supported variants for an enum or option.
INT, BYTES = "int", "bytes"
TIME = (INT, INT)
ATTRIBUTES = (INT, INT, INT, TIME, TIME, TIME)
KIND = {0: (), 1: (), 2: BYTES, 3: (), 4: (), 5: INT, 6: INT}
SLOT = (INT, INT, INT, INT, INT, 32, 48)
HEAD = ([(INT, INT, INT, 1, 1)], INT, INT, [(INT, BYTES, BYTES, BYTES)], INT)
GROUP = (INT, BYTES, [INT], [INT])
STRIPE = (INT, INT, (INT, INT, INT, INT), (INT, INT, INT), [INT], [BYTES], [GROUP])
TRANSFORM = ({0: (), 1: (INT, BYTES)}, {1: 32})
CREATE, LINK, RESIZE, MAP, TRANSFORMED_STRIPE = 1, 3, 8, 9, 22
RECORD = {
    0: INT,  # NextIno
    CREATE: (INT, KIND, ATTRIBUTES),
    LINK: (INT, BYTES, INT),
    7: (INT, BYTES, {0: (), 1: BYTES}),  # SetXattr
    RESIZE: (INT, INT),
    MAP: (INT, INT, INT, {1: (INT, INT)}),
    15: (INT, 4, TIME),  # Heat
    16: (INT, INT),  # Promote
    17: ({0: (), 1: INT}, {0: (), 1: TIME}, [INT]),  # Scrub
    20: (INT, INT),  # Era
    TRANSFORMED_STRIPE: (STRIPE, {1: TRANSFORM}),
    23: ([SLOT], INT),  # Keys
}
ROOT, BLOCK, TAG, PIECE = 1, 4096, 16, 65536


def number(data: bytes) -> int:
    return int.from_bytes(data, "little")


def decode(source: io.BytesIO, schema: Any) -> Any:
    if schema == INT:
        first = source.read(1)[0]
        return first if first < 251 else number(source.read(2 << (first - 251)))
    if schema == BYTES:
        return source.read(decode(source, INT))
    if isinstance(schema, int):
        return source.read(schema)
    if isinstance(schema, tuple):
        return tuple(decode(source, field) for field in schema)
    if isinstance(schema, list):
        return [decode(source, schema[0]) for _ in range(decode(source, INT))]
    variant = decode(source, INT)
    if variant not in schema:
        sys.exit(f"unsupported record or variant {variant}")
    return variant, decode(source, schema[variant])


def encode(value: int | str) -> bytes:
    if isinstance(value, str):
        return encode(len(value)) + value.encode()
    if value < 251:
        return bytes([value])
    mark = next(mark for mark in range(3) if value < 1 << (16 << mark))
    return bytes([251 + mark]) + value.to_bytes(2 << mark, "little")


def unlock(key: bytes, pool_id: int, slots: list[Any]) -> bytes:
    for _, _, memory, passes, lanes, salt, wrapped in slots:
        if memory > 1 << 20 or lanes > 16 or memory * passes > 1 << 22:
            continue
        slot_key = hash_secret_raw(key, salt, passes, memory, lanes, 32, Type.ID, 19)
        try:
            return AESGCM(slot_key).decrypt(bytes(12), wrapped, encode(pool_id))
        except InvalidTag:
            continue
    sys.exit("the key opens no slot")


class Pool:
    def __init__(self, key: bytes, directories: list[Path]) -> None:
        self.master = b""
        self.backends: dict[int, Path] = {}
        for directory in directories:
            label = (directory / "label").read_bytes()
            flags, body = number(label[12:20]), label[24 : 24 + number(label[20:24])]
            if label[:12] != b"udlrcfs\0\1\0\0\0" or not flags & 8 or flags >= 32:
                sys.exit(f"{directory} is not a backend of an encrypted pool of format 1")
            source = io.BytesIO(body)
            self.id, slots, salt = decode(source, (INT, [SLOT], 32))
            self.master = self.master or unlock(key, self.id, slots)
            associated = label[8:20] + body[: source.tell()]
            plain = AESGCM(self.derive("label", salt)).decrypt(bytes(12), source.read(), associated)
            source = io.BytesIO(plain)
            _, backend, _, (_, head) = decode(source, (INT, INT, INT, {1: HEAD}))
            epochs, _, generation, _, _ = head
            epoch, nonce = epochs[-1][:2]
            if flags & 4:
                epoch, nonce, generation = decode(source, (INT, INT, INT))
            self.checkpoint = f"meta/checkpoint-{epoch}-{nonce:016x}-{generation}"
            self.backends[backend] = directory / f"{self.id:016x}"

    def derive(self, word: str, salt: bytes, subject: bytes = b"") -> bytes:
        info = encode(word) + encode(self.id) + subject
        return HKDF(SHA256(), 32, salt, info).derive(self.master)

    def records(self) -> Iterator[Any]:
        log = (next(iter(self.backends.values())) / self.checkpoint).read_bytes()
        cipher = AESGCM(self.derive("log", b"", encode(self.checkpoint)))
        offset, last = 0, 0
        while not last:
            if log[offset : offset + 4] != b"udlF":
                sys.exit(f"the checkpoint has no frame at {offset}")
            last, length = divmod(number(log[offset + 20 : offset + 24]), 1 << 31)
            body = log[offset + 24 : offset + 24 + length]
            associated = offset.to_bytes(8, "little") + log[offset + 12 : offset + 24]
            plain = cipher.decrypt(body[:12], body[12:], associated)
            source = io.BytesIO(plain)
            while source.tell() < len(plain):
                yield decode(source, RECORD)
            offset += 24 + length

    def contents(self, record: Any) -> bytes:
        (stripe, _, shape, geometry, backends, _, _), (_, ((_, table), (_, salt))) = record
        stored = bytearray()
        for shard in range(shape[0]):
            name = f"shards/{stripe >> 8 & 255:02x}/{stripe:016x}.{shard}"
            data = (self.backends[backends[shard]] / name).read_bytes()
            subject = b"".join(map(encode, (stripe, 0, shard, 0, 0)))
            cipher = AESGCM(self.derive("shard", salt, subject))
            for index, start in enumerate(range(0, geometry[1], BLOCK)):
                at = 128 + (BLOCK + TAG) * index
                end = at + min(BLOCK, geometry[1] - start)
                cipher.decrypt(index.to_bytes(12, "little"), data[end : end + TAG], data[at:end])
                stored += data[at:end]
        counter = Cipher(algorithms.AES(self.derive("stripe", salt)), modes.CTR(bytes(16)))
        plain = counter.decryptor().update(stored[: geometry[0]])
        if not table:
            return plain
        source, pieces = io.BytesIO(plain), []
        for start, units in zip(range(0, table[0], PIECE), table[1], strict=True):
            length = min(PIECE, table[0] - start)
            piece = source.read(256 * units or length)
            pieces.append(ZstdDecompressor().decompressobj().decompress(piece) if units else piece)
            if len(pieces[-1]) != length:
                sys.exit(f"a piece of stripe {stripe:016x} has the wrong length")
        return b"".join(pieces)

    def read(self, path: str) -> bytearray:
        records: dict[int, list[Any]] = {position: [] for position in RECORD}
        for position, fields in self.records():
            records[position].append(fields)
        names = {(directory, name): inode for directory, name, inode in records[LINK]}
        inode: int | None = ROOT
        for name in filter(None, path.encode(errors="surrogateescape").split(b"/")):
            inode = names.get((inode, name))
        if not any(found == inode and kind[0] == 0 for found, kind, _ in records[CREATE]):
            sys.exit(f"{path} is not a regular file of the pool")
        extents = [fields[1:] for fields in records[MAP] if fields[0] == inode]
        ends = [offset + length for offset, length, _ in extents]
        file = bytearray(max([dict(records[RESIZE]).get(inode, 0), *ends]))
        stripes = {record[0][0]: record for record in records[TRANSFORMED_STRIPE]}
        loaded, contents = None, b""
        for offset, length, (_, (stripe, start)) in sorted(extents, key=lambda extent: extent[2]):
            if stripe != loaded:
                loaded, contents = stripe, self.contents(stripes[stripe])
            file[offset : offset + length] = contents[start : start + length]
        return file


if __name__ == "__main__":
    if len(sys.argv) < 4:
        sys.exit(__doc__)
    try:
        key = re.sub(rb"\r?\n\Z", b"", Path(sys.argv[1]).read_bytes())
        sys.stdout.buffer.write(Pool(key, [Path(arg) for arg in sys.argv[3:]]).read(sys.argv[2]))
    except InvalidTag:
        sys.exit("a tag does not match")
    except OSError as error:
        sys.exit(str(error))
