"""Reads its request inside generators, handlers and a recursion, then prints what they held."""

import sys


def descend(depth):
    try:
        yield f"{depth} {7**depth}"
        if depth:
            yield from descend(depth - 1)
        else:
            yield max(word + sys.stdin.read()[-1:] for word in ["b", "a"])
    finally:
        yield f"left {depth}"


print("Content-Type: text/plain\n", *descend(20), sep="\n")
