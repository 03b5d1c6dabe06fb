token() { curl -s http://127.0.0.1:8080/realms/control-plane/protocol/openid-connect/token -d "grant_type=password&client_id=cli&username=$1&password=$1-password" | cut -d'"' -f4; }
ALICE=$(token alice)
BOB=$(token bob)
# 201: alice becomes the owner
curl -i http://127.0.0.1:3000/v1/workspaces -H "Authorization: Bearer $ALICE" -H 'Content-Type: application/json' -d '{"name":"Acme","slug":"acme"}'
ACME=http://127.0.0.1:3000/v1/workspaces/$(curl -s http://127.0.0.1:3000/v1/public/workspaces/by-slug/acme | cut -d'"' -f4)
# 201
curl -i "$ACME/secrets" -H "Authorization: Bearer $ALICE" -H 'Content-Type: application/json' -d '{"key":"API_KEY","value":"42"}'
# 403: bob is not a member
curl -i "$ACME/secrets" -H "Authorization: Bearer $BOB"
BOBS_ID=$(curl -s http://127.0.0.1:3000/v1/me -H "Authorization: Bearer $BOB" | cut -d'"' -f4)
# 201
curl -i "$ACME/members" -H "Authorization: Bearer $ALICE" -H 'Content-Type: application/json' -d '{"user_id":"'"$BOBS_ID"'","role":"viewer"}'
# 200
curl -i "$ACME/members" -H "Authorization: Bearer $ALICE"
# 200: now bob may read
curl -i "$ACME/secrets/API_KEY" -H "Authorization: Bearer $BOB"
# 200: a preflight needs no token
curl -i "$ACME/secrets" -X OPTIONS -H 'Origin: http://localhost:5173' -H 'Access-Control-Request-Method: POST'
# 202: the workspace gets a realm of its own
curl -i "$ACME/auth" -X PUT -H "Authorization: Bearer $ALICE" -H 'Content-Type: application/json' -d '{"mode":"hosted"}'
# 200: once the realm is active, this names its issuer
curl -i http://127.0.0.1:3000/v1/public/workspaces/by-slug/acme
