token() { curl -s http://127.0.0.1:8080/realms/websocket/protocol/openid-connect/token -d "grant_type=password&client_id=chat&client_secret=chat-secret&username=$1&password=$1-password" | cut -d'"' -f4; }
ALICE=$(token alice)
# 401: there is no token
curl -i http://127.0.0.1:3000/ws
# 101: the socket opens, and curl leaves after five seconds
curl -si --max-time 5 http://127.0.0.1:3000/ws -H 'Connection: Upgrade' -H 'Upgrade: websocket' -H 'Sec-WebSocket-Version: 13' -H 'Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==' -H "Sec-WebSocket-Protocol: bearer, $ALICE" | cat
