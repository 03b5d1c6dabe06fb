token() { curl -s http://127.0.0.1:8080/realms/organizations/protocol/openid-connect/token -d "grant_type=password&client_id=web&scope=organization:*&username=$1&password=$1-password" | cut -d'"' -f4; }
as() { local user=$1; shift; curl -si -w '\n' -H "Authorization: Bearer $(token "$user")" "$@"; }
id_of() { as "$1" http://127.0.0.1:3000/orgs/acme/me | sed -n 's/.*"user_id":"\([^"]*\)".*/\1/p'; }
# 200
as alice http://127.0.0.1:3000/orgs/acme/me
# 403: carol is not a member of acme
as carol http://127.0.0.1:3000/orgs/acme/me
# 204: alice becomes an admin of acme
as root -X PUT http://127.0.0.1:3000/orgs/acme/admins/$(id_of alice)
# 200
as alice http://127.0.0.1:3000/orgs/acme/members
# 403: she is not an admin of globex
as alice http://127.0.0.1:3000/orgs/globex/members
# 202: on the real Keycloak, this needs an SMTP server
as alice http://127.0.0.1:3000/orgs/acme/invitations -H 'Content-Type: application/json' -d '{"email": "erin@example.test"}'
# 204
as root -X DELETE http://127.0.0.1:3000/orgs/globex/members/$(id_of dave)
# 409: removing a managed member would delete the user
as alice -X DELETE http://127.0.0.1:3000/orgs/acme/members/$(id_of dave)
# 204
as alice -X DELETE "http://127.0.0.1:3000/orgs/acme/members/$(id_of dave)?delete_user=true"
# The real Keycloak lets bob see the invoices. The mock has no policies, so it gives an error.
curl -s http://127.0.0.1:3000/orgs/acme/invoices -H "Authorization: Bearer $(token bob)"
