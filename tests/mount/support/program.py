"""A program that keeps files open and mapped, and does what each line of its input says.

A line is a Python expression. The answer is its value, or `errno N`.
"""

import contextlib
import ctypes
import mmap
import os
import random
import subprocess
import sys
import zlib

PAGE = mmap.PAGESIZE
LIBC = ctypes.CDLL(None, use_errno=True)
handles = {}


def noise(seed, length):
    return random.Random(seed).randbytes(length)


def digest(data):
    """Its length and a checksum for each page, which shows where two differ."""
    return len(data), [zlib.crc32(data[at : at + PAGE]) for at in range(0, len(data), PAGE)]


def aligned(length):
    return memoryview(mmap.mmap(-1, length + 1))[:length]


class Handle:
    def __init__(self, path, flags):
        self.fd = os.open(path, flags, 0o644)
        self.mappings = []

    def write(self, offset, data):
        buffer = aligned(len(data))
        buffer[:] = data
        return os.pwrite(self.fd, buffer, offset)

    def read(self, offset, length):
        buffer = aligned(length)
        return bytes(buffer[: os.preadv(self.fd, [buffer], offset)])

    def copy_from(self, path, start, offset, length):
        with open(path, "rb") as source:
            return os.copy_file_range(source.fileno(), self.fd, length, start, offset)

    def size(self):
        return os.fstat(self.fd).st_size

    def pages(self):
        """The whole file. Earlier, shorter mappings stay."""
        if self.size() > max(map(len, self.mappings), default=0):
            self.mappings.append(mmap.mmap(self.fd, 0))
        return memoryview(self.mappings[-1] if self.mappings else bytearray())[: self.size()]

    def store(self, offset, data):
        with self.pages()[offset:][: len(data)] as part:
            part[:] = data[: len(part)]

    def load(self, offset, length):
        return bytes(self.pages()[offset:][:length])

    def msync(self):
        for mapping in self.mappings:
            mapping.flush()

    def unmap(self):
        while self.mappings:
            self.mappings.pop().close()

    def close(self):
        self.unmap()
        os.close(self.fd)


def start(number, path, flags=os.O_RDWR | os.O_CREAT):
    handles[number] = Handle(path, flags)


def end(number):
    handles.pop(number).close()


def allocate(fd, mode, offset, length):
    if LIBC.fallocate(fd, mode, ctypes.c_int64(offset), ctypes.c_int64(length)) != 0:
        raise OSError(ctypes.get_errno(), "fallocate")


def attempt(call, *arguments):
    with contextlib.suppress(OSError):
        return call(*arguments)


def shell(script):
    return subprocess.run(script, shell=True).returncode


for line in sys.stdin:
    try:
        print(repr(eval(line)), flush=True)
    except OSError as error:
        print("errno", error.errno, flush=True)
