# The legacy users are grace@example.test / grace-old-password and henry@example.test / henry-old-password.
token() { curl -s http://127.0.0.1:3000/api/auth/login -d "{\"email\":\"$1@example.test\",\"password\":\"$2\"}" | cut -d'"' -f4; }
ALICE=$(token alice alice-password)
# This login moves grace's password to Keycloak.
GRACE=$(token grace grace-old-password)
# 200
curl -i http://127.0.0.1:3000/api/me -H "Authorization: Bearer $GRACE" -X PATCH -H 'Content-Type: application/json' -d '{"city":"Arlington"}'
# 201: grace has the default feature roles
curl -i http://127.0.0.1:3000/api/functions -H "Authorization: Bearer $GRACE" -X POST
# 403: there is no token
curl -i http://127.0.0.1:3000/api/me
# 403: the password is wrong
curl -i http://127.0.0.1:3000/api/auth/login -d '{"email":"henry@example.test","password":"a guess"}'
# 200
curl -i http://127.0.0.1:3000/api/auth/register -d '{"email":"ada@example.test","password":"correct horse battery","first_name":"Ada","last_name":"King","phone_number":"+44 20 7946 0000","country":"GB"}'
ADA=$(token ada 'correct horse battery')
ID=$(curl -s 'http://127.0.0.1:3000/api/admin/users?search=king' -H "Authorization: Bearer $ALICE" | cut -d'"' -f4)
# 200: alice sets ada's role
curl -i "http://127.0.0.1:3000/api/admin/users/$ID/role" -H "Authorization: Bearer $ALICE" -X PUT -H 'Content-Type: application/json' -d '{"role":"partner"}'
# 200: alice blocks ada
curl -i "http://127.0.0.1:3000/api/admin/users/$ID/status" -H "Authorization: Bearer $ALICE" -X PUT -H 'Content-Type: application/json' -d '{"status":"blocked"}'
# 403
curl -i http://127.0.0.1:3000/api/me -H "Authorization: Bearer $ADA"
