token() { curl -s http://127.0.0.1:8080/realms/actix-api/protocol/openid-connect/token -d "grant_type=password&client_id=notes-cli&username=$1&password=$1-password" | cut -d'"' -f4; }
ALICE=$(token alice)
BOB=$(token bob)
# 200: this route is public
curl -i http://127.0.0.1:3000/public
# 401: there is no token
curl -i http://127.0.0.1:3000/me
# 200
curl -i http://127.0.0.1:3000/me -H "Authorization: Bearer $ALICE"
# 200
curl -i http://127.0.0.1:3000/admin -H "Authorization: Bearer $ALICE"
# 403: bob is not an admin
curl -i http://127.0.0.1:3000/admin -H "Authorization: Bearer $BOB"
# 201
curl -i http://127.0.0.1:3000/notes -H "Authorization: Bearer $ALICE" -d 'Buy milk'
# 403: a viewer may not write
curl -i http://127.0.0.1:3000/notes -H "Authorization: Bearer $BOB" -d 'Buy beer'
# 200
curl -i http://127.0.0.1:3000/notes -H "Authorization: Bearer $BOB"
