token() { curl -s http://127.0.0.1:8080/realms/project-review/protocol/openid-connect/token -d "grant_type=password&client_id=review-cli&username=$1&password=$1-password" | cut -d'"' -f4; }
user_id() { curl -s http://127.0.0.1:3000/api/me -H "Authorization: Bearer $1" | cut -d'"' -f4; }
ALICE=$(token alice)
BOB=$(token bob)
CAROL=$(token carol)
CENSUS=http://127.0.0.1:3000/api/projects/census
# 403: bob is not an admin
curl -i -X PUT "$CENSUS/members/$(user_id "$BOB")/researcher" -H "Authorization: Bearer $BOB"
# 204: the first member also creates the project
curl -i -X PUT "$CENSUS/members/$(user_id "$BOB")/researcher" -H "Authorization: Bearer $ALICE"
# 409: a researcher cannot check their own project
curl -i -X PUT "$CENSUS/members/$(user_id "$BOB")/output_checker" -H "Authorization: Bearer $ALICE"
# 204
curl -i -X PUT "$CENSUS/members/$(user_id "$CAROL")/output_checker" -H "Authorization: Bearer $ALICE"
# 201
curl -i "$CENSUS/outputs" -H "Authorization: Bearer $BOB" -H 'Content-Type: application/json' -d '{"name":"Table 1","description":"Households by region"}'
# 201
curl -i "$CENSUS/reviews" -H "Authorization: Bearer $CAROL" -H 'Content-Type: application/json' -d '{"output":"Table 1","verdict":"approve"}'
# 403: only a senior checker may release
curl -i "$CENSUS/reviews" -H "Authorization: Bearer $CAROL" -H 'Content-Type: application/json' -d '{"output":"Table 1","verdict":"release"}'
# 200
curl -i "$CENSUS/reviews" -H "Authorization: Bearer $BOB"
echo 'Now open http://127.0.0.1:3000 in a browser'
