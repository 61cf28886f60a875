"""All that a laptop and a server share: messages, frames, the RPC scheduler and the transport.

It may use `storage` and `actors.runtime`.
"""
