token() { curl -s http://127.0.0.1:8080/realms/grpc/protocol/openid-connect/token -d "grant_type=password&client_id=notes-cli&username=$1&password=$1-password" | cut -d'"' -f4; }
ALICE=$(token alice)
BOB=$(token bob)
# The refused calls send no message, since curl 7 drops an answer that comes while it is sending.
# grpc-status 16: there is no token
curl -si --http2-prior-knowledge http://127.0.0.1:3000/notes.Notes/Add -H 'Content-Type: application/grpc' -X POST | grep -a grpc-
# grpc-status 7: bob is not an editor
curl -si --http2-prior-knowledge http://127.0.0.1:3000/notes.Notes/Add -H 'Content-Type: application/grpc' -X POST -H "Authorization: Bearer $BOB" | grep -a grpc-
# grpc-status 0: five zero bytes are an empty note
head -c5 /dev/zero | curl -si --http2-prior-knowledge http://127.0.0.1:3000/notes.Notes/Add -H 'Content-Type: application/grpc' --data-binary @- -H "Authorization: Bearer $ALICE" | grep -ao 'grpc-.*'
