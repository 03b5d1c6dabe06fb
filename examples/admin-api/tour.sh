token() { curl -s http://127.0.0.1:3000/api/admin/auth/login -d "{\"email\":\"$1@example.test\",\"password\":\"$1-password\"}" | cut -d'"' -f4; }
ALICE=$(token alice)
BOB=$(token bob)
# 403: carol has no admin role
curl -i http://127.0.0.1:3000/api/admin/auth/login -d '{"email":"carol@example.test","password":"carol-password"}'
# 200
curl -i http://127.0.0.1:3000/api/admin/auth/me -H "Authorization: Bearer $ALICE"
CAROL=$(curl -s 'http://127.0.0.1:3000/api/admin/users?search=carol' -H "Authorization: Bearer $BOB" | cut -d'"' -f4)
# 200: alice grants carol a feature role
curl -i "http://127.0.0.1:3000/api/admin/users/$CAROL/feature-roles" -H "Authorization: Bearer $ALICE" -H 'Content-Type: application/json' -d '{"roles":["webhook:read"]}'
# 403: a viewer may not write
curl -i "http://127.0.0.1:3000/api/admin/users/$CAROL/feature-roles" -H "Authorization: Bearer $BOB" -H 'Content-Type: application/json' -d '{"roles":["webhook:write"]}'
# 400: this role is not on the allowlist
curl -i "http://127.0.0.1:3000/api/admin/users/$CAROL/feature-roles" -H "Authorization: Bearer $ALICE" -H 'Content-Type: application/json' -d '{"roles":["sites:write"]}'
