"""A throw-away certificate authority, and TLS for a server that has none."""

import asyncio
import contextlib
import ssl
import threading

import trustme
from cryptography.hazmat.primitives import serialization

KEY_PASSWORD = "s3cret-of-the-key"


class Certificates:
    """Paths of PEM files. `server` holds its key too, and `client_key` is encrypted."""

    def __init__(self, folder):
        def write(name, data):
            (folder / name).write_bytes(data)
            return str(folder / name)

        def key_of(certificate, encryption):
            key = serialization.load_pem_private_key(certificate.private_key_pem.bytes(), None)
            # Kafka reads only PKCS #8.
            form = serialization.PrivateFormat.PKCS8
            return key.private_bytes(serialization.Encoding.PEM, form, encryption)

        authority = trustme.CA()
        server, client = authority.issue_cert("127.0.0.1"), authority.issue_cert("client.test")
        locked = serialization.BestAvailableEncryption(KEY_PASSWORD.encode())
        self.ca = write("ca.pem", authority.cert_pem.bytes())
        self.other_ca = write("other-ca.pem", trustme.CA().cert_pem.bytes())
        self.server = write(
            "server.pem",
            key_of(server, serialization.NoEncryption()) + server.cert_chain_pems[0].bytes(),
        )
        self.client = write("client.pem", client.cert_chain_pems[0].bytes())
        self.client_key = write("client.key", key_of(client, locked))


@contextlib.contextmanager
def running_loop():
    """Yields a function that runs a coroutine on another thread's loop, and returns its result."""
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()

    def run(coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, loop).result(30)

    async def cancel_the_rest():
        tasks = asyncio.all_tasks() - {asyncio.current_task()}
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    try:
        yield run
    finally:
        run(cancel_the_rest())
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


def tls_proxy(certificates, port):
    """Ends TLS in front of a loopback port, and yields its own port."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificates.server)
    return forwarder(lambda: port, context)


@contextlib.contextmanager
def forwarder(target, context=None):
    """Passes each connection on to the loopback port that `target()` names, and yields its own."""

    async def copy(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError):
            while data := await reader.read(65536):
                writer.write(data)
                await writer.drain()

    async def serve(reader, writer):
        inner_reader, inner_writer = await asyncio.open_connection("127.0.0.1", target())
        await asyncio.gather(copy(reader, inner_writer), copy(inner_reader, writer))

    async def close(server):
        server.close()

    with running_loop() as run:
        server = run(asyncio.start_server(serve, "127.0.0.1", 0, ssl=context))
        try:
            yield server.sockets[0].getsockname()[1]
        finally:
            run(close(server))
