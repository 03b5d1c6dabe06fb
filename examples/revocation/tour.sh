TOKENS=$(curl -s http://127.0.0.1:8080/realms/revocation/protocol/openid-connect/token -d 'grant_type=password&client_id=web&username=alice&password=alice-password')
ACCESS=$(echo "$TOKENS" | cut -d'"' -f4)
REFRESH=$(echo "$TOKENS" | sed 's/.*"refresh_token":"//; s/".*//')
# 200
curl -i http://127.0.0.1:3000/me -H "Authorization: Bearer $ACCESS"
# 204: alice logs out at Keycloak
curl -i http://127.0.0.1:8080/realms/revocation/protocol/openid-connect/logout -d "client_id=web&refresh_token=$REFRESH"
# 401: the token has not expired, and is refused all the same
curl -i http://127.0.0.1:3000/me -H "Authorization: Bearer $ACCESS"
