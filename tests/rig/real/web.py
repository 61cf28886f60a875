"""Requests to a lab server's status page."""

import http.client
import ssl


def get(lab, route, authorization=None):
    context = ssl.create_default_context(cafile=lab.data / "server.pem")
    connection = http.client.HTTPConnection("127.0.0.1", lab.port, timeout=60)
    connection.connect()
    connection.sock = context.wrap_socket(connection.sock, server_hostname="roamfs")
    try:
        connection.request("GET", route, headers={"Authorization": authorization} if authorization else {})
        response = connection.getresponse()
        return response.status, response.read().decode()
    finally:
        connection.close()
