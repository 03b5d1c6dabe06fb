token() { curl -s http://127.0.0.1:8080/realms/task-portal/protocol/openid-connect/token -d "$1" | cut -d'"' -f4; }
BOB=$(token 'grant_type=password&client_id=portal-cli&username=bob&password=bob-password')
CAROL=$(token 'grant_type=password&client_id=portal-cli&username=carol&password=carol-password')
JOB=$(token 'grant_type=client_credentials&client_id=reminders&client_secret=reminders-secret')
# 401: there is no token
curl -i http://127.0.0.1:3000/api/tasks
# 201
curl -i http://127.0.0.1:3000/api/tasks -H "Authorization: Bearer $CAROL" -H 'Content-Type: application/json' -d '{"title":"Water the plants"}'
# 200: the service client sees everybody's tasks
curl -i http://127.0.0.1:3000/api/tasks -H "Authorization: Bearer $JOB"
# 403: a member may not delete
curl -i http://127.0.0.1:3000/api/tasks/1 -X DELETE -H "Authorization: Bearer $CAROL"
# 204: bob is a manager through his group
curl -i http://127.0.0.1:3000/api/tasks/1 -X DELETE -H "Authorization: Bearer $BOB"
echo 'Now open http://127.0.0.1:3000 in a browser'
