--
-- PostgreSQL database dump
--


-- Dumped from database version 15.18 (Debian 15.18-0+deb12u1)
-- Dumped by pg_dump version 15.18 (Debian 15.18-0+deb12u1)

SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;

--
-- Name: varflow; Type: SCHEMA; Schema: -; Owner: -
--

CREATE SCHEMA varflow;


--
-- Name: procrastinate_job_event_type; Type: TYPE; Schema: varflow; Owner: -
--

CREATE TYPE varflow.procrastinate_job_event_type AS ENUM (
    'deferred',
    'started',
    'deferred_for_retry',
    'failed',
    'succeeded',
    'cancelled',
    'abort_requested',
    'aborted',
    'scheduled',
    'retried'
);


--
-- Name: procrastinate_job_status; Type: TYPE; Schema: varflow; Owner: -
--

CREATE TYPE varflow.procrastinate_job_status AS ENUM (
    'todo',
    'doing',
    'succeeded',
    'failed',
    'cancelled',
    'aborting',
    'aborted'
);


--
-- Name: procrastinate_job_to_defer_v1; Type: TYPE; Schema: varflow; Owner: -
--

CREATE TYPE varflow.procrastinate_job_to_defer_v1 AS (
	queue_name character varying,
	task_name character varying,
	priority integer,
	lock text,
	queueing_lock text,
	args jsonb,
	scheduled_at timestamp with time zone
);


--
-- Name: procrastinate_cancel_job_v1(bigint, boolean, boolean); Type: FUNCTION; Schema: varflow; Owner: -
--

CREATE FUNCTION varflow.procrastinate_cancel_job_v1(job_id bigint, abort boolean, delete_job boolean) RETURNS bigint
    LANGUAGE plpgsql
    AS $$
DECLARE
    _job_id bigint;
BEGIN
    IF delete_job THEN
        DELETE FROM procrastinate_jobs
        WHERE id = job_id AND status = 'todo'
        RETURNING id INTO _job_id;
    END IF;
    IF _job_id IS NULL THEN
        IF abort THEN
            UPDATE procrastinate_jobs
            SET abort_requested = true,
                status = CASE status
                    WHEN 'todo' THEN 'cancelled'::procrastinate_job_status ELSE status
                END
            WHERE id = job_id AND status IN ('todo', 'doing')
            RETURNING id INTO _job_id;
        ELSE
            UPDATE procrastinate_jobs
            SET status = 'cancelled'::procrastinate_job_status
            WHERE id = job_id AND status = 'todo'
            RETURNING id INTO _job_id;
        END IF;
    END IF;
    RETURN _job_id;
END;
$$;


--
-- Name: procrastinate_defer_jobs_v1(varflow.procrastinate_job_to_defer_v1[]); Type: FUNCTION; Schema: varflow; Owner: -
--

CREATE FUNCTION varflow.procrastinate_defer_jobs_v1(jobs varflow.procrastinate_job_to_defer_v1[]) RETURNS bigint[]
    LANGUAGE plpgsql
    AS $$
DECLARE
    job_ids bigint[];
BEGIN
    WITH inserted_jobs AS (
        INSERT INTO procrastinate_jobs (queue_name, task_name, priority, lock, queueing_lock, args, scheduled_at)
        SELECT (job).queue_name,
               (job).task_name,
               (job).priority,
               (job).lock,
               (job).queueing_lock,
               (job).args,
               (job).scheduled_at
        FROM unnest(jobs) AS job
        RETURNING id
    )
    SELECT array_agg(id) FROM inserted_jobs INTO job_ids;

    RETURN job_ids;
END;
$$;


--
-- Name: procrastinate_defer_periodic_job_v2(character varying, character varying, character varying, character varying, integer, character varying, bigint, jsonb); Type: FUNCTION; Schema: varflow; Owner: -
--

CREATE FUNCTION varflow.procrastinate_defer_periodic_job_v2(_queue_name character varying, _lock character varying, _queueing_lock character varying, _task_name character varying, _priority integer, _periodic_id character varying, _defer_timestamp bigint, _args jsonb) RETURNS bigint
    LANGUAGE plpgsql
    AS $$
DECLARE
	_job_id bigint;
	_defer_id bigint;
BEGIN
    INSERT
        INTO procrastinate_periodic_defers (task_name, periodic_id, defer_timestamp)
        VALUES (_task_name, _periodic_id, _defer_timestamp)
        ON CONFLICT DO NOTHING
        RETURNING id into _defer_id;

    IF _defer_id IS NULL THEN
        RETURN NULL;
    END IF;

    UPDATE procrastinate_periodic_defers
        SET job_id = (
            SELECT COALESCE((
                SELECT unnest(procrastinate_defer_jobs_v1(
                    ARRAY[
                        ROW(
                            _queue_name,
                            _task_name,
                            _priority,
                            _lock,
                            _queueing_lock,
                            _args,
                            NULL::timestamptz
                        )
                    ]::procrastinate_job_to_defer_v1[]
                ))
            ), NULL)
        )
        WHERE id = _defer_id
        RETURNING job_id INTO _job_id;

    DELETE
        FROM procrastinate_periodic_defers
        USING (
            SELECT id
            FROM procrastinate_periodic_defers
            WHERE procrastinate_periodic_defers.task_name = _task_name
            AND procrastinate_periodic_defers.periodic_id = _periodic_id
            AND procrastinate_periodic_defers.defer_timestamp < _defer_timestamp
            ORDER BY id
            FOR UPDATE
        ) to_delete
        WHERE procrastinate_periodic_defers.id = to_delete.id;

    RETURN _job_id;
END;
$$;


SET default_tablespace = '';

SET default_table_access_method = heap;

--
-- Name: procrastinate_jobs; Type: TABLE; Schema: varflow; Owner: -
--

CREATE TABLE varflow.procrastinate_jobs (
    id bigint NOT NULL,
    queue_name character varying(128) NOT NULL,
    task_name character varying(128) NOT NULL,
    priority integer DEFAULT 0 NOT NULL,
    lock text,
    queueing_lock text,
    args jsonb DEFAULT '{}'::jsonb NOT NULL,
    status varflow.procrastinate_job_status DEFAULT 'todo'::varflow.procrastinate_job_status NOT NULL,
    scheduled_at timestamp with time zone,
    attempts integer DEFAULT 0 NOT NULL,
    abort_requested boolean DEFAULT false NOT NULL,
    worker_id bigint,
    CONSTRAINT check_not_todo_abort_requested CHECK ((NOT ((status = 'todo'::varflow.procrastinate_job_status) AND (abort_requested = true))))
);


--
-- Name: procrastinate_fetch_job_v2(character varying[], bigint); Type: FUNCTION; Schema: varflow; Owner: -
--

CREATE FUNCTION varflow.procrastinate_fetch_job_v2(target_queue_names character varying[], p_worker_id bigint) RETURNS varflow.procrastinate_jobs
    LANGUAGE plpgsql
    AS $$
DECLARE
	found_jobs procrastinate_jobs;
BEGIN
    WITH candidate AS (
        SELECT jobs.*
            FROM procrastinate_jobs AS jobs
            WHERE
                -- reject the job if its lock has earlier or higher priority jobs
                NOT EXISTS (
                    SELECT 1
                        FROM procrastinate_jobs AS other_jobs
                        WHERE
                            jobs.lock IS NOT NULL
                            AND other_jobs.lock = jobs.lock
                            AND (
                                -- job with same lock is already running
                                other_jobs.status = 'doing'
                                OR
                                -- job with same lock is waiting and has higher priority (or same priority but was queued first)
                                (
                                    other_jobs.status = 'todo'
                                    AND (
                                        other_jobs.priority > jobs.priority
                                        OR (
                                        other_jobs.priority = jobs.priority
                                        AND other_jobs.id < jobs.id
                                        )
                                    )
                                )
                            )
                )
                AND jobs.status = 'todo'
                AND (target_queue_names IS NULL OR jobs.queue_name = ANY( target_queue_names ))
                AND (jobs.scheduled_at IS NULL OR jobs.scheduled_at <= now())
            ORDER BY jobs.priority DESC, jobs.id ASC LIMIT 1
            FOR UPDATE OF jobs SKIP LOCKED
    )
    UPDATE procrastinate_jobs
        SET status = 'doing', worker_id = p_worker_id
        FROM candidate
        WHERE procrastinate_jobs.id = candidate.id
        RETURNING procrastinate_jobs.* INTO found_jobs;

 RETURN found_jobs;
END;
$$;


--
-- Name: procrastinate_finish_job_v1(bigint, varflow.procrastinate_job_status, boolean); Type: FUNCTION; Schema: varflow; Owner: -
--

CREATE FUNCTION varflow.procrastinate_finish_job_v1(job_id bigint, end_status varflow.procrastinate_job_status, delete_job boolean) RETURNS void
    LANGUAGE plpgsql
    AS $$
DECLARE
    _job_id bigint;
BEGIN
    IF end_status NOT IN ('succeeded', 'failed', 'aborted') THEN
        RAISE 'End status should be either "succeeded", "failed" or "aborted" (job id: %)', job_id;
    END IF;
    IF delete_job THEN
        DELETE FROM procrastinate_jobs
        WHERE id = job_id AND status IN ('todo', 'doing')
        RETURNING id INTO _job_id;
    ELSE
        UPDATE procrastinate_jobs
        SET status = end_status,
            abort_requested = false,
            attempts = CASE status
                WHEN 'doing' THEN attempts + 1 ELSE attempts
            END
        WHERE id = job_id AND status IN ('todo', 'doing')
        RETURNING id INTO _job_id;
    END IF;
    IF _job_id IS NULL THEN
        RAISE 'Job was not found or not in "doing" or "todo" status (job id: %)', job_id;
    END IF;
END;
$$;


--
-- Name: procrastinate_notify_queue_abort_job_v1(); Type: FUNCTION; Schema: varflow; Owner: -
--

CREATE FUNCTION varflow.procrastinate_notify_queue_abort_job_v1() RETURNS trigger
    LANGUAGE plpgsql
    AS $$
DECLARE
    payload TEXT;
BEGIN
    SELECT json_build_object('type', 'abort_job_requested', 'job_id', NEW.id)::text INTO payload;
	PERFORM pg_notify('procrastinate_queue_v1#' || NEW.queue_name, payload);
	PERFORM pg_notify('procrastinate_any_queue_v1', payload);
	RETURN NEW;
END;
$$;


--
-- Name: procrastinate_notify_queue_job_inserted_v1(); Type: FUNCTION; Schema: varflow; Owner: -
--

CREATE FUNCTION varflow.procrastinate_notify_queue_job_inserted_v1() RETURNS trigger
    LANGUAGE plpgsql
    AS $$
DECLARE
    payload TEXT;
BEGIN
    SELECT json_build_object('type', 'job_inserted', 'job_id', NEW.id)::text INTO payload;
	PERFORM pg_notify('procrastinate_queue_v1#' || NEW.queue_name, payload);
	PERFORM pg_notify('procrastinate_any_queue_v1', payload);
	RETURN NEW;
END;
$$;


--
-- Name: procrastinate_prune_stalled_workers_v1(double precision); Type: FUNCTION; Schema: varflow; Owner: -
--

CREATE FUNCTION varflow.procrastinate_prune_stalled_workers_v1(seconds_since_heartbeat double precision) RETURNS TABLE(worker_id bigint)
    LANGUAGE plpgsql
    AS $$
BEGIN
    RETURN QUERY
    DELETE FROM procrastinate_workers
    WHERE last_heartbeat < NOW() - (seconds_since_heartbeat || 'SECOND')::INTERVAL
    RETURNING procrastinate_workers.id;
END;
$$;


--
-- Name: procrastinate_register_worker_v1(); Type: FUNCTION; Schema: varflow; Owner: -
--

CREATE FUNCTION varflow.procrastinate_register_worker_v1() RETURNS TABLE(worker_id bigint)
    LANGUAGE plpgsql
    AS $$
BEGIN
    RETURN QUERY
    INSERT INTO procrastinate_workers DEFAULT VALUES
    RETURNING procrastinate_workers.id;
END;
$$;


--
-- Name: procrastinate_retry_job_v1(bigint, timestamp with time zone, integer, character varying, character varying); Type: FUNCTION; Schema: varflow; Owner: -
--

CREATE FUNCTION varflow.procrastinate_retry_job_v1(job_id bigint, retry_at timestamp with time zone, new_priority integer, new_queue_name character varying, new_lock character varying) RETURNS void
    LANGUAGE plpgsql
    AS $$
DECLARE
    _job_id bigint;
    _abort_requested boolean;
BEGIN
    SELECT abort_requested FROM procrastinate_jobs
    WHERE id = job_id AND status = 'doing'
    FOR UPDATE
    INTO _abort_requested;
    IF _abort_requested THEN
        UPDATE procrastinate_jobs
        SET status = 'failed'::procrastinate_job_status
        WHERE id = job_id AND status = 'doing'
        RETURNING id INTO _job_id;
    ELSE
        UPDATE procrastinate_jobs
        SET status = 'todo'::procrastinate_job_status,
            attempts = attempts + 1,
            scheduled_at = retry_at,
            priority = COALESCE(new_priority, priority),
            queue_name = COALESCE(new_queue_name, queue_name),
            lock = COALESCE(new_lock, lock)
        WHERE id = job_id AND status = 'doing'
        RETURNING id INTO _job_id;
    END IF;

    IF _job_id IS NULL THEN
        RAISE 'Job was not found or not in "doing" status (job id: %)', job_id;
    END IF;
END;
$$;


--
-- Name: procrastinate_retry_job_v2(bigint, timestamp with time zone, integer, character varying, character varying); Type: FUNCTION; Schema: varflow; Owner: -
--

CREATE FUNCTION varflow.procrastinate_retry_job_v2(job_id bigint, retry_at timestamp with time zone, new_priority integer, new_queue_name character varying, new_lock character varying) RETURNS void
    LANGUAGE plpgsql
    AS $$
DECLARE
    _job_id bigint;
    _abort_requested boolean;
    _current_status procrastinate_job_status;
BEGIN
    SELECT status, abort_requested FROM procrastinate_jobs
    WHERE id = job_id AND status IN ('doing', 'failed')
    FOR UPDATE
    INTO _current_status, _abort_requested;
    IF _current_status = 'doing' AND _abort_requested THEN
        UPDATE procrastinate_jobs
        SET status = 'failed'::procrastinate_job_status
        WHERE id = job_id AND status = 'doing'
        RETURNING id INTO _job_id;
    ELSE
        UPDATE procrastinate_jobs
        SET status = 'todo'::procrastinate_job_status,
            attempts = attempts + 1,
            scheduled_at = retry_at,
            priority = COALESCE(new_priority, priority),
            queue_name = COALESCE(new_queue_name, queue_name),
            lock = COALESCE(new_lock, lock)
        WHERE id = job_id AND status IN ('doing', 'failed')
        RETURNING id INTO _job_id;
    END IF;

    IF _job_id IS NULL THEN
        RAISE 'Job was not found or has an invalid status to retry (job id: %)', job_id;
    END IF;

END;
$$;


--
-- Name: procrastinate_trigger_abort_requested_events_procedure_v1(); Type: FUNCTION; Schema: varflow; Owner: -
--

CREATE FUNCTION varflow.procrastinate_trigger_abort_requested_events_procedure_v1() RETURNS trigger
    LANGUAGE plpgsql
    AS $$
BEGIN
    INSERT INTO procrastinate_events(job_id, type)
        VALUES (NEW.id, 'abort_requested'::procrastinate_job_event_type);
    RETURN NEW;
END;
$$;


--
-- Name: procrastinate_trigger_function_scheduled_events_v1(); Type: FUNCTION; Schema: varflow; Owner: -
--

CREATE FUNCTION varflow.procrastinate_trigger_function_scheduled_events_v1() RETURNS trigger
    LANGUAGE plpgsql
    AS $$
BEGIN
    INSERT INTO procrastinate_events(job_id, type, at)
        VALUES (NEW.id, 'scheduled'::procrastinate_job_event_type, NEW.scheduled_at);

	RETURN NEW;
END;
$$;


--
-- Name: procrastinate_trigger_function_status_events_insert_v1(); Type: FUNCTION; Schema: varflow; Owner: -
--

CREATE FUNCTION varflow.procrastinate_trigger_function_status_events_insert_v1() RETURNS trigger
    LANGUAGE plpgsql
    AS $$
BEGIN
    INSERT INTO procrastinate_events(job_id, type)
        VALUES (NEW.id, 'deferred'::procrastinate_job_event_type);
	RETURN NEW;
END;
$$;


--
-- Name: procrastinate_trigger_function_status_events_update_v1(); Type: FUNCTION; Schema: varflow; Owner: -
--

CREATE FUNCTION varflow.procrastinate_trigger_function_status_events_update_v1() RETURNS trigger
    LANGUAGE plpgsql
    AS $$
BEGIN
    WITH t AS (
        SELECT CASE
            WHEN OLD.status = 'todo'::procrastinate_job_status
                AND NEW.status = 'doing'::procrastinate_job_status
                THEN 'started'::procrastinate_job_event_type
            WHEN OLD.status = 'doing'::procrastinate_job_status
                AND NEW.status = 'todo'::procrastinate_job_status
                THEN 'deferred_for_retry'::procrastinate_job_event_type
            WHEN OLD.status = 'doing'::procrastinate_job_status
                AND NEW.status = 'failed'::procrastinate_job_status
                THEN 'failed'::procrastinate_job_event_type
            WHEN OLD.status = 'doing'::procrastinate_job_status
                AND NEW.status = 'succeeded'::procrastinate_job_status
                THEN 'succeeded'::procrastinate_job_event_type
            WHEN OLD.status = 'todo'::procrastinate_job_status
                AND (
                    NEW.status = 'cancelled'::procrastinate_job_status
                    OR NEW.status = 'failed'::procrastinate_job_status
                    OR NEW.status = 'succeeded'::procrastinate_job_status
                )
                THEN 'cancelled'::procrastinate_job_event_type
            WHEN OLD.status = 'doing'::procrastinate_job_status
                AND NEW.status = 'aborted'::procrastinate_job_status
                THEN 'aborted'::procrastinate_job_event_type
            WHEN OLD.status = 'failed'::procrastinate_job_status
                AND NEW.status = 'todo'::procrastinate_job_status
                THEN 'retried'::procrastinate_job_event_type
            ELSE NULL
        END as event_type
    )
    INSERT INTO procrastinate_events(job_id, type)
        SELECT NEW.id, t.event_type
        FROM t
        WHERE t.event_type IS NOT NULL;
	RETURN NEW;
END;
$$;


--
-- Name: procrastinate_unlink_periodic_defers_v1(); Type: FUNCTION; Schema: varflow; Owner: -
--

CREATE FUNCTION varflow.procrastinate_unlink_periodic_defers_v1() RETURNS trigger
    LANGUAGE plpgsql
    AS $$
BEGIN
    UPDATE procrastinate_periodic_defers
    SET job_id = NULL
    WHERE job_id = OLD.id;
    RETURN OLD;
END;
$$;


--
-- Name: procrastinate_unregister_worker_v1(bigint); Type: FUNCTION; Schema: varflow; Owner: -
--

CREATE FUNCTION varflow.procrastinate_unregister_worker_v1(worker_id bigint) RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    DELETE FROM procrastinate_workers
    WHERE id = worker_id;
END;
$$;


--
-- Name: procrastinate_update_heartbeat_v1(bigint); Type: FUNCTION; Schema: varflow; Owner: -
--

CREATE FUNCTION varflow.procrastinate_update_heartbeat_v1(worker_id bigint) RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    UPDATE procrastinate_workers
    SET last_heartbeat = NOW()
    WHERE id = worker_id;
END;
$$;


--
-- Name: format; Type: TABLE; Schema: varflow; Owner: -
--

CREATE TABLE varflow.format (
    version integer NOT NULL
);


--
-- Name: jobs; Type: TABLE; Schema: varflow; Owner: -
--

CREATE TABLE varflow.jobs (
    number bigint NOT NULL,
    job_id text NOT NULL,
    request_id text,
    request_sha256 bytea NOT NULL,
    state integer NOT NULL,
    end_time_s double precision,
    starts integer DEFAULT 0 NOT NULL,
    cancelled integer DEFAULT 0 NOT NULL,
    summary bytea NOT NULL,
    request bytea,
    ended bytea
);


--
-- Name: jobs_number_seq; Type: SEQUENCE; Schema: varflow; Owner: -
--

ALTER TABLE varflow.jobs ALTER COLUMN number ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME varflow.jobs_number_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);


--
-- Name: procrastinate_events; Type: TABLE; Schema: varflow; Owner: -
--

CREATE TABLE varflow.procrastinate_events (
    id bigint NOT NULL,
    job_id bigint NOT NULL,
    type varflow.procrastinate_job_event_type,
    at timestamp with time zone DEFAULT now()
);


--
-- Name: procrastinate_events_id_seq; Type: SEQUENCE; Schema: varflow; Owner: -
--

CREATE SEQUENCE varflow.procrastinate_events_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;


--
-- Name: procrastinate_events_id_seq; Type: SEQUENCE OWNED BY; Schema: varflow; Owner: -
--

ALTER SEQUENCE varflow.procrastinate_events_id_seq OWNED BY varflow.procrastinate_events.id;


--
-- Name: procrastinate_jobs_id_seq; Type: SEQUENCE; Schema: varflow; Owner: -
--

CREATE SEQUENCE varflow.procrastinate_jobs_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;


--
-- Name: procrastinate_jobs_id_seq; Type: SEQUENCE OWNED BY; Schema: varflow; Owner: -
--

ALTER SEQUENCE varflow.procrastinate_jobs_id_seq OWNED BY varflow.procrastinate_jobs.id;


--
-- Name: procrastinate_periodic_defers; Type: TABLE; Schema: varflow; Owner: -
--

CREATE TABLE varflow.procrastinate_periodic_defers (
    id bigint NOT NULL,
    task_name character varying(128) NOT NULL,
    defer_timestamp bigint,
    job_id bigint,
    periodic_id character varying(128) DEFAULT ''::character varying NOT NULL
);


--
-- Name: procrastinate_periodic_defers_id_seq; Type: SEQUENCE; Schema: varflow; Owner: -
--

CREATE SEQUENCE varflow.procrastinate_periodic_defers_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;


--
-- Name: procrastinate_periodic_defers_id_seq; Type: SEQUENCE OWNED BY; Schema: varflow; Owner: -
--

ALTER SEQUENCE varflow.procrastinate_periodic_defers_id_seq OWNED BY varflow.procrastinate_periodic_defers.id;


--
-- Name: procrastinate_workers; Type: TABLE; Schema: varflow; Owner: -
--

CREATE TABLE varflow.procrastinate_workers (
    id bigint NOT NULL,
    last_heartbeat timestamp with time zone DEFAULT now() NOT NULL
);


--
-- Name: procrastinate_workers_id_seq; Type: SEQUENCE; Schema: varflow; Owner: -
--

ALTER TABLE varflow.procrastinate_workers ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME varflow.procrastinate_workers_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);


--
-- Name: procrastinate_events id; Type: DEFAULT; Schema: varflow; Owner: -
--

ALTER TABLE ONLY varflow.procrastinate_events ALTER COLUMN id SET DEFAULT nextval('varflow.procrastinate_events_id_seq'::regclass);


--
-- Name: procrastinate_jobs id; Type: DEFAULT; Schema: varflow; Owner: -
--

ALTER TABLE ONLY varflow.procrastinate_jobs ALTER COLUMN id SET DEFAULT nextval('varflow.procrastinate_jobs_id_seq'::regclass);


--
-- Name: procrastinate_periodic_defers id; Type: DEFAULT; Schema: varflow; Owner: -
--

ALTER TABLE ONLY varflow.procrastinate_periodic_defers ALTER COLUMN id SET DEFAULT nextval('varflow.procrastinate_periodic_defers_id_seq'::regclass);


--
-- Data for Name: format; Type: TABLE DATA; Schema: varflow; Owner: -
--

INSERT INTO varflow.format VALUES (1);


--
-- Data for Name: jobs; Type: TABLE DATA; Schema: varflow; Owner: -
--

INSERT INTO varflow.jobs OVERRIDING SYSTEM VALUE VALUES (1, '2faaf093b47e4d418ea1fa37036d99c5', 'first', '\xcb600c2090afb566956a156c3270379dbb6ff0e42789ecc619ef3aa7939dd8b2', 3, 1798138184.489197, 1, 0, '\x0a20326661616630393362343765346434313865613166613337303336643939633510031a1c0a046175746f1801203228c801420d0a066566666f72741203312e30222d09000000000000f03f108b1c190d1fdc469c17f63f20013212706c616e6e696e6720746865206d6f76657338002a0c08c3d2b5d90610d8c0dacd01320c08c8d2b5d90610c89ba2e90162086f7074696d697a65', NULL, '\x0a20326661616630393362343765346434313865613166613337303336643939633510031a1c0a046175746f1801203228c801420d0a066566666f72741203312e30225f09000000000000f03f108b1c190d1fdc469c17f63f20012a30d95f764f1e16f13ff6285c8fc2f5f03f000000000000f03f000000000000f03f333333333333ef3f00000000000034403212706c616e6e696e6720746865206d6f76657338002a0c08c3d2b5d90610d8c0dacd01320c08c8d2b5d90610c89ba2e90142f2140a340a09766f6c746167653a311152b81e85eb51f03f19d95f764f1e16f13f20012a013151000000000080604061d3babf40018ea5bf0a340a09766f6c746167653a3211295c8fc2f528f03f19f6285c8fc2f5f03f20012a0132510000000000806040617762aa750c06ca3f0a2a0a097461703a332d34233111000000000000f03f19000000000000f03f20022a05332d342331380840080a2a0a097461703a332d34233211000000000000f03f19000000000000f03f20022a05332d342332380840080a220a077461703a322d3511333333333333ef3f19333333333333ef3f20022a03322d350a2d0a077368756e743a3411000000000000144019000000000000344020032a01343802400861ab23400be544ba3f12a006080110011801290bbc8550ac4efa3f3154e59ccbb93efa3f39904f9f4e34a6a23f41e39e783d5cf8ef3f4a1f08011152b81e85eb51f03f21105839b4c876ee3f29736891ed7c3ff13f30044a28080211295c8fc2f528f03f199f7273784dd2f2bf21105839b4c876ee3f29736891ed7c3ff13f30034a28080311fd410cc02a78ef3f1935988c17a5b20ec021105839b4c876ee3f29736891ed7c3ff13f30024a28080411423c7eefa864ef3f1906659ef168ce14c021105839b4c876ee3f29736891ed7c3ff13f30024a280805119c393a7a9b03f03f195a2caf28c80412c021105839b4c876ee3f29736891ed7c3ff13f300252140801117c15b9126ac6524019bbc26b5697742a405214080211f5aeeaa82105454019c151a2c111253c405a3a0801100219ee85741c6c7742402190367bff12ec0b4029fff4cb213b5542c031827758915f1e17c0390000000000c0624041ced24e47e8be38405a3a08011003190fa5fd08681543402172f58c969279234029b7856856a6b442c031a97da8dfb7be21c0390000000000c0624041b756a05c86423a405a3a080210031975367a37b5aa404021d9f74d51de67214029323c11a8316e40c0311bae8bd79cd521c0390000000000c06240417d0f98d8a3f736405a3a08031004191884f3fcaf052740217fadd0dc5251f03f29b8ae5505270227c03177eb0baf3acce7bf390000000000004e404145960703a54233405a3a08031004191884f3fcaf052740217fadd0dc5251f03f29b8ae5505270227c03177eb0baf3acce7bf390000000000004e404145960703a54233405a3a080210051971f578264f5f3840217ae7a2fa74712d40298a079a77a35538c03153f98dab64aa29c0390000000000004e40415caf9d3c53ba47405a3a0804100519eca254f5b1fb20c02176a18b42ad3319c029330f34ef462b214031d4bee82396211a403900000000000044404113056e8d0af83a407122f4a5282842d93f79749689333d61b73f810159426907a7e869409201090a03312d331001180192010b0a05332d3423321001180192011a0a0b67656e657261746f723a321001180131f5aeeaa821054540b1010000000000e05c401aa206080110011801200e290d1fdc469c17f63f31a19439f61906f63f39c8320c9c3220c53f41d5cf100afbeff03f4a1f080111d95f764f1e16f13f21105839b4c876ee3f29736891ed7c3ff13f30044a28080211f6285c8fc2f5f03f1933d6e6a6cc7ff1bf21105839b4c876ee3f29736891ed7c3ff13f30034a28080311d673bb65f1b7f03f19745e57998ffc0cc021105839b4c876ee3f29736891ed7c3ff13f30024a28080411a21abc368ce1f03f19be991778e35c13c021105839b4c876ee3f29736891ed7c3ff13f30024a28080511e1f709b7880af13f19e9b3d537cd4110c021105839b4c876ee3f29736891ed7c3ff13f300252140801115abd55935aba52401976160171d5de0a4052140802110f5206a97bfb444019c298c722988232405a3a0801100219c6d5a1ab975d4240214492fa7499cddc3f29a825c380333f42c0318857f760f51109c0390000000000c06240414f96c7ae427d38405a3a0801100319f0a4097b1d17434021bcc1614222450740298ab68bae62c442c031a651eb86cd7a05c0390000000000c0624041269eb741098739405a3a0802100319f91c93b55da1404021817c7a5c8143f63f290a0226daaa6e40c031bc40adfd09f900c0390000000000c0624041ed5e0915743136405a3a0803100419167163111b2627402115dcd91e0ae315c029c9811e3c432227c03122a464c47c161740390000000000004e4041dd72e2cb8c8b35405a3a0803100419167163111b2627402115dcd91e0ae315c029c9811e3c432227c03122a464c47c161740390000000000004e4041dd72e2cb8c8b35405a3a080210051952b56ce8a2323840211bb73d723d81234029d505f4ed432b38c031442a199b23a020c0390000000000004e4041515b80d8aebd45405a3a080410051967fcc28779bb20c0218d5717793117febf29bb0be8db87d62040310e45fe05281a004039000000000000444041364c5e3a02a435407170b12f1897d8b83f798167ead7a6bcb43f810104f06849ea936d409201090a03312d331001180192010b0a05332d3423321001180192011a0a0b67656e657261746f723a3210011801310f5206a97bfb4440b1010000000000e05c40208b1c2980a527ab709b114032b6010a1c0a046175746f1801203228c801420d0a066566666f72741203312e3010011a0b090d1fdc469c17f63f1001221d0801110d1fdc469c17f63f190d1fdc469c17f63f210d1fdc469c17f63f2a36080110061a300bbc8550ac4efa3fbbb6c295fb8ef83fd9f4e460ab60f83feae674a3a460f83f0d1fdc469c17f63f0d1fdc469c17f63f3230000000000000f03f0000000000003f400000000000c0544000000000008061400000000000907a40000000000016ac404214090d1fdc469c17f63f11a19439f61906f63f18014a14110bbc8550ac4efa3f1954e59ccbb93efa3f28014a28080111bbb6c295fb8ef83f19ccb40b093180f83f21800813298ce8bb3f280132077368756e743a344a3508021140353f3154a6f73f19a459a6611096f73f21805db44f4b45c53f28013209766f6c746167653a313209766f6c746167653a324a3e0803110d1fdc469c17f63f19a19439f61906f63f21cc428d557fe2d03f28013209766f6c746167653a313209766f6c746167653a3232077368756e743a345a0909a19439f61906f63f622a0a120a077368756e743a3411000000000000344011ccb40b093180f83f2a0b0a077368756e743a34100862350a140a09766f6c746167653a3111a69bc420b072f03f0a140a09766f6c746167653a3211d044d8f0f44af03f11928f19e9a00ef83f62350a140a09766f6c746167653a3111fa7e6abc7493f03f0a140a09766f6c746167653a3211e8d9acfa5c6df03f114d6fe3bda59ef73f62350a140a09766f6c746167653a31114e62105839b4f03f0a140a09766f6c746167653a32118fc2f5285c8ff03f116c50ec910b34f73f62350a140a09766f6c746167653a311131992a1895d4f03f0a140a09766f6c746167653a321136ab3e575bb1f03f11f03ce52062ccf63f62350a140a09766f6c746167653a3111857cd0b359f5f03f0a140a09766f6c746167653a32114f401361c3d3f03f1155828c79fa66f63f62350a140a09766f6c746167653a3111d95f764f1e16f13f0a140a09766f6c746167653a3211f6285c8fc2f5f03f11a19439f61906f63f62086f7074696d697a65');
INSERT INTO varflow.jobs OVERRIDING SYSTEM VALUE VALUES (2, '4d08f73271ee42e3874052a964902fc9', 'b4c5d06d473e4bbc8c0f52e02022caaf', '\xefe0b070a5f582247955532bd101dc2b280f398aa152d4504ee1d986f5f2829f', 3, 1798138184.547441, 1, 0, '\x0a20346430386637333237316565343265333837343035326139363439303266633910031a610a0370736f100518012006280342120a0b73706565645f6c696d69741203302e3242120a0b696e65727469615f6d696e1203302e34420a0a0263311204322e303542120a0b696e65727469615f6d61781203302e39420a0a0263321204322e3035221609000000000000f03f1012190b00e8060f9c854020012a0c08c8d2b5d90610d08381fb01320c08c8d2b5d90610e89285850262086469737061746368', NULL, '\x0a20346430386637333237316565343265333837343035326139363439303266633910031a610a0370736f100518012006280342120a0b73706565645f6c696d69741203302e32420a0a0263311204322e303542120a0b696e65727469615f6d696e1203302e34420a0a0263321204322e303542120a0b696e65727469615f6d61781203302e39224809000000000000f03f1012190b00e8060f9c854020012a309ebacce3f98444404ceca78fcc39244048f4382d500a4e409580159a2ce44e4070539ecd05e65040924a7531711b47402a0c08c8d2b5d90610d08381fb01320c08c8d2b5d90610e8928585024ad3020a01310a01320a01330a01340a01350a013612309ebacce3f98444404ceca78fcc39244048f4382d500a4e409580159a2ce44e4070539ecd05e65040924a7531711b4740190b00e8060f9c8540210b00e8060f9c854029230fdf06aa65ca3f31e28c3e8836630b40396666666666b6714041000000000000f03f4812510000a0bce4596b3f5acb010a610a0370736f100518012006280342120a0b73706565645f6c696d69741203302e32420a0a0263311204322e303542120a0b696e65727469615f6d696e1203302e34420a0a0263321204322e303542120a0b696e65727469615f6d61781203302e3910011a0b090b00e8060f9c85401001221d0801110b00e8060f9c8540190b00e8060f9c8540210b00e8060f9c85402a1e080110031a18eedf8e99f91e8640eedf8e99f91e86400b00e8060f9c8540321800000000000018400000000000002840000000000000324062086469737061746368');
INSERT INTO varflow.jobs OVERRIDING SYSTEM VALUE VALUES (3, '1a599caeb4ba4733b19a628c05406bd9', '312bb92bca4b40cca7f14825c0f2d6c1', '\x23d11da10ca891ccf9f5ea99ddfff096e5dc2fc2092ed8bf40808e5aeb6f8e90', 3, 1798138184.886972, 1, 0, '\x0a20316135393963616562346261343733336231396136323863303534303662643910031a1c0a046175746f1801203228c801420d0a066566666f72741203312e30222b09000000000000f03f103119f42f17128b07384020013213636865636b696e672074686520616e737765722a0c08c8d2b5d90610f0a1f58c02320c08c8d2b5d90610e0bcf8a60362087363686564756c65', NULL, '\x0a20316135393963616562346261343733336231396136323863303534303662643910031a1c0a046175746f1801203228c801420d0a066566666f72741203312e30224509000000000000f03f103119f42f17128b07384020012a1848e17a14ae47f13ffed478e92631f13f00000000000034403213636865636b696e672074686520616e737765722a0c08c8d2b5d90610f0a1f58c02320c08c8d2b5d90610e0bcf8a60352b1050a2b0a09766f6c746167653a311152b81e85eb51f03f1948e17a14ae47f13f20012a01315100000000008060400a2b0a09766f6c746167653a3211295c8fc2f528f03f19cceec9c3422df13f20012a01325100000000008060400a260a077368756e743a3411000000000000144019000000000000344020032a01343800400448011283010a0530303a30301100000000000020401a120a077368756e743a341100000000000034401a140a09766f6c746167653a311148e17a14ae47f13f1a140a09766f6c746167653a3211fed478e92631f13f220b0a077368756e743a341004291816385e6c5cf33f31ffae42a286b5f73f3801416e00bd6f4ffaf03f49291efc59124ef13f1283010a0530383a30301100000000000020401a120a077368756e743a341100000000000034401a140a09766f6c746167653a3111c9af1f628345f13f1a140a09766f6c746167653a3211994869368f43f13f220b0a077368756e743a341004295c8830a8ccabd03f31c4ed338a57a0d53f380141994869368f43f13f4932ba890b9999f13f1283010a0531363a30301100000000000020401a120a077368756e743a341100000000000034401a140a09766f6c746167653a311148e17a14ae47f13f1a140a09766f6c746167653a3211cceec9c3422df13f220b0a077368756e743a34100429ba27ea9bb687f83f31345f526324edfd3f38014166ef9afc77e8f03f4948e17a14ae47f13f180121f42f17128b07384029d204117460853d4031603c3c76e7dc37403a0b0a077368756e743a3410024831510058c1b015d7d33f5a660a1c0a046175746f1801203228c801420d0a066566666f72741203312e3010011a0b09f42f17128b0738401001221d080111f42f17128b07384019f42f17128b07384021f42f17128b0738402a0e080110011a08f42f17128b0738403208000000000080484062087363686564756c65');
INSERT INTO varflow.jobs OVERRIDING SYSTEM VALUE VALUES (4, 'cb1d4c2a9a914127b15bcb5287a6f27d', '8194d370dd4b43ca92c17f2e4e4659fe', '\x5d9e9fafa80aeda4120036d095a2e724aa79b1b150984e98683a4694dc458a73', 3, 1798138184.938837, 1, 0, '\x0a20636231643463326139613931343132376231356263623532383761366632376410031a1d0a046175746f1801203228013001420d0a066566666f72741203312e30222609e681f099567beb3e321b736f6c76696e67206120636f6e7665782072656c61786174696f6e2a0c08c8d2b5d90610b8c3f3ad03320c08c8d2b5d906108888d6bf03', NULL, '\x0a20636231643463326139613931343132376231356263623532383761366632376410031a1d0a046175746f1801203228013001420d0a066566666f72741203312e30222609e681f099567beb3e321b736f6c76696e67206120636f6e7665782072656c61786174696f6e2a0c08c8d2b5d90610b8c3f3ad03320c08c8d2b5d906108888d6bf035a3a09c2a075d9525cf33f221274686520646576696365732720737465707329ffae42a286b5f73f39f4383423cf64d13f40014900005dbc061a973f');
INSERT INTO varflow.jobs OVERRIDING SYSTEM VALUE VALUES (5, 'b35dbd9d0a714776871a79748bb5c2e9', 'a71e6e053a71479290ea2fa47236c65a', '\xc88a61d2af8e6a47d8af9f5a6d96296e76120aceccf9eac67590e7f37f5021e9', 5, 1798138185.113415, 1, 1, '\x0a20623335646264396430613731343737363837316137393734386262356332653910051a730a046370736f1801203228c0843d42120a0b73706565645f6c696d69741203302e3242120a0b696e65727469615f6d61781203302e3942120a0b696e65727469615f6d696e1203302e34420a0a0263311204322e3035420f0a036d617012086c6f676973746963420a0a0263321204322e3035222b09ab5ad2510e66033f10ba0e198c22be576c5cf33f20013212706c616e6e696e6720746865206d6f7665732a0c08c8d2b5d9061090c7a1ce03320b08c9d2b5d90610d8a68a36620963616e63656c6c6564', NULL, '\x0a20623335646264396430613731343737363837316137393734386262356332653910051a730a046370736f1801203228c0843d42120a0b73706565645f6c696d69741203302e32420a0a0263321204322e3035420a0a0263311204322e303542120a0b696e65727469615f6d696e1203302e34420f0a036d617012086c6f67697374696342120a0b696e65727469615f6d61781203302e39224509ab5ad2510e66033f10ba0e198c22be576c5cf33f20012a1848e17a14ae47f13fd91a36772031f13f00000000000034403212706c616e6e696e6720746865206d6f7665732a0c08c8d2b5d9061090c7a1ce03320b08c9d2b5d90610d8a68a3642f2110a340a09766f6c746167653a311152b81e85eb51f03f1948e17a14ae47f13f20012a01315100000000008060406158497f83557a563f0a340a09766f6c746167653a3211295c8fc2f528f03f19d91a36772031f13f20012a013251000000000080604061d0159d8cd7e6c63f0a2f0a077368756e743a3411000000000000144019000000000000344020032a0134380040044801616b9e00390c6ab73f12d60508011001180129ffae42a286b5f73f31ffae42a286b5f73f3910ec6d3c7533a13f41e5af23b72f01f03f4a1f08011152b81e85eb51f03f21666666666666ee3f2948e17a14ae47f13f30044a28080211295c8fc2f528f03f1935f055f8a2c8f1bf21666666666666ee3f2948e17a14ae47f13f30034a280803117c2404fa9188ef3f19c1779f21832e0dc021cdccccccccccec3f299a9999999999f13f30024a280804111dc71ca8df78ef3f19d01b3e7f91c213c021cdccccccccccec3f299a9999999999f13f30024a280805112de5f37a540af03f192714bab1da1d11c021cdccccccccccec3f299a9999999999f13f300252140801118b08891ad6de5140196347d227e6272a4052140802110000000000004440194c3a74ce665439405a3a080110021904007bc510964140212735931841271040291e1ec1b0da7641c031417a8eb81c9719c0390000000000c06240413e281d8e4eac37405a3a08011003191b11976f9b274240212cad889b451422402936aa9bdf41d041c031ae06d9456bea20c0390000000000c0624041f9388209f7f138405a3a080210031930dde072b1b13f4021143280b84de91e4029b4bcf3ef2c453fc03134e35fad3d4220c0390000000000c06240416f492ba998bf35405a3a080310041996072bafb0e52540215741c8994765e93f2931f6316c83e225c0314bc51c2b2074e1bf390000000000004e40410723eb19aa4b32405a3a080310041996072bafb0e52540215741c8994765e93f2931f6316c83e225c0314bc51c2b2074e1bf390000000000004e40410723eb19aa4b32405a3a0802100519f059a1ee033c374021da98ef1cb5ff2b402915cd42003d3337c03185930000009228c0390000000000004e4041530daa65e49a46405a3a08041005198ad99b27f93a20c02159ab70c37b4a18c029e68e85007a66204031263601000024194039000000000000444041ee7e4f8c56d4394071a67f4088e958dd3fb1010000000000805b401ad805080110011801200b298c22be576c5cf33f318c22be576c5cf33f3970a14a26b382cb3f414243e5fca02ef13f4a1f08011148e17a14ae47f13f21666666666666ee3f2948e17a14ae47f13f30044a28080211d91a36772031f13f195fac2e42f0c2f0bf21666666666666ee3f2948e17a14ae47f13f30034a28080311e175b83c4bfaf03f19ff1d2f00462a0bc021cdccccccccccec3f299a9999999999f13f30024a280804119957036dfe27f13f192b0897ba611412c021cdccccccccccec3f299a9999999999f13f30024a28080511b4860dbb0c4ef13f1982c637ccaf630ec021cdccccccccccec3f299a9999999999f13f300252140801112ec062b171cd514019318976c7f29200c0521408021100000000000044401926596e6df20d34405a3a080110021931f8aaca8f724140217b86d318e92c09c02980b7a732cb5741c031f1e79d89d3bed23f390000000000c062404172f76883955b37405a3a08011003192c881a985328424021eef8b9a2ec33f13f299999dd8bb0df41c031778c72c8bb60f3bf390000000000c0624041483209097c3838405a3a0802100319251ff72eb89e3f4021d73a19bdff83e43f29ebf34d69c1453fc031a3ba514907e5f9bf390000000000c06240419e34c8b9961535405a3a08031004191df7058122052640210ce0049d475718c029d24efc66890126c031737709c01f771940390000000000004e4041e194e1e2ce2f35405a3a08031004191df7058122052640210ce0049d475718c029d24efc66890126c031737709c01f771940390000000000004e4041e194e1e2ce2f35405a3a0802100519ed275836de10374021b630be42ae3d224029d03f4e51620a37c031d10abf95916a1fc0390000000000004e4041a3e933f66eab44405a3a0804100519fee97564daf91fc02125d7e08f71cdfbbf29e484b8a2c4142040310c15b05946aafd3f39000000000000444041b20f6272ffa0344071f0f083544030b73fb1010000000000805b4020ba0e2900800373c47fc03f32cf010a730a046370736f1801203228c0843d42120a0b73706565645f6c696d69741203302e32420a0a0263311204322e3035420a0a0263321204322e303542120a0b696e65727469615f6d696e1203302e34420f0a036d617012086c6f67697374696342120a0b696e65727469615f6d61781203302e3910031a0b098c22be576c5cf33f1001221d0801118c22be576c5cf33f198c22be576c5cf33f218c22be576c5cf33f2a16080110021a1036b87cb019a7f43f8c22be576c5cf33f321000000000000049400000000000e89c40380162560a120a077368756e743a341100000000000024400a140a09766f6c746167653a31114ca60a462575f03f0a140a09766f6c746167653a3211ca54c1a8a44ef03f11c122275f178bf63f2a0b0a077368756e743a34100262350a140a09766f6c746167653a3111d5e76a2bf697f03f0a140a09766f6c746167653a32116a4df38e5374f03f11e9b2b1c07015f63f62350a140a09766f6c746167653a3111d0d556ec2fbbf03f0a140a09766f6c746167653a32110b462575029af03f113114ba9b54a5f53f62350a140a09766f6c746167653a3111cac342ad69def03f0a140a09766f6c746167653a32111cebe2361ac0f03f11a57b1810f538f53f62560a120a077368756e743a341100000000000034400a140a09766f6c746167653a3111c4b12e6ea301f13f0a140a09766f6c746167653a3211bde3141dc9e5f03f11df9c697da20ef43f2a0b0a077368756e743a34100462350a140a09766f6c746167653a31114df38e537424f13f0a140a09766f6c746167653a32115ddc4603780bf13f11079da3c788b3f33f62350a140a09766f6c746167653a311148e17a14ae47f13f0a140a09766f6c746167653a3211d91a36772031f13f118c22be576c5cf33f620963616e63656c6c6564');
INSERT INTO varflow.jobs OVERRIDING SYSTEM VALUE VALUES (6, 'df0466ed964c4a48b531e2dc2f732c29', '9c9fbe7a85744536a1b8bd93d313a829', '\xd51d696fa0afc3935a540a656324652c7202a378ddf90b83069672d0465466f2', 4, 1798138190.219224, 1, 0, '\x0a20646630343636656439363463346134386235333165326463326637333263323910041a1c0a046175746f1801203228c801420d0a066566666f72741203312e30221b3219736f6c76696e672074686520677269642061732069742069732a0b08c9d2b5d90610f8abb347320b08ced2b5d90610c0afc4683aef016e6f206576616c7561746f7220616e7377657265642077697468696e203520733a2063616e6e6f742072656163682074686520706f7765722d666c6f772073657276696365206174203132372e302e302e313a34333431393a2069732069742072756e6e696e673f2028636f6e6e656374696f6e7320746f20616c6c206261636b656e6473206661696c696e673b206c617374206572726f723a20554e4b4e4f574e3a20697076343a3132372e302e302e313a34333431393a204661696c656420746f20636f6e6e65637420746f2072656d6f746520686f73743a20436f6e6e656374696f6e20726566757365642962066661696c6564', NULL, '\x0a20646630343636656439363463346134386235333165326463326637333263323910041a1c0a046175746f1801203228c801420d0a066566666f72741203312e30221b3219736f6c76696e672074686520677269642061732069742069732a0b08c9d2b5d90610f8abb347320b08ced2b5d90610c0afc4683aef016e6f206576616c7561746f7220616e7377657265642077697468696e203520733a2063616e6e6f742072656163682074686520706f7765722d666c6f772073657276696365206174203132372e302e302e313a34333431393a2069732069742072756e6e696e673f2028636f6e6e656374696f6e7320746f20616c6c206261636b656e6473206661696c696e673b206c617374206572726f723a20554e4b4e4f574e3a20697076343a3132372e302e302e313a34333431393a204661696c656420746f20636f6e6e65637420746f2072656d6f746520686f73743a20436f6e6e656374696f6e20726566757365642962066661696c6564');
INSERT INTO varflow.jobs OVERRIDING SYSTEM VALUE VALUES (8, '29aa03e09ed742e1b971b9a5eb1efc20', '1df4ef349f024ba690552e02a5b0c13b', '\xa82be7a3de551ea00775fa7f45ffbe84d7472196efff9faa6525db42b2c02fc7', 1, NULL, 0, 0, '\x0a20323961613033653039656437343265316239373162396135656231656663323010011a1c0a046175746f1801203228c801420d0a066566666f72741203312e3022002a0b08ced2b5d90610f89f9b7a6206717565756564', '\x0aa4060abd050900000000000059401228080110033952b81e85eb51f03f49cdccccccccccec3f519a9999999999f13f590000000000806040123a0802100219000000000000344021000000000000244039295c8fc2f528f03f49cdccccccccccec3f519a9999999999f13f590000000000806040123a08031001190000000000804640210000000000002e4039000000000000f03f49cdccccccccccec3f519a9999999999f13f590000000000806040124308041001190000000000003e4021000000000000284031000000000000144039000000000000f03f49cdccccccccccec3f519a9999999999f13f590000000000804040123a08051001190000000000002e4021000000000000184039000000000000f03f49cdccccccccccec3f519a9999999999f13f5900000000008040401a3808011100000000008051402152b81e85eb51f03f2900000000000044c03100000000000054403900000000000000004100000000000069401a38080211000000000000444021295c8fc2f528f03f290000000000003ec0310000000000004e40390000000000000000410000000000005440222808011002197b14ae47e17a943f21b81e85eb51b8ae3f29b81e85eb51b89e3f410000000000c06240222808011003199a9999999999a93f2152b81e85eb51c83f297b14ae47e17a943f410000000000c06240222808021003197b14ae47e17aa43f21333333333333c33f297b14ae47e17a943f410000000000c06240222808031004197b14ae47e17a743f219a9999999999c93f31000000000000f03f410000000000004e40222808031004197b14ae47e17a743f219a9999999999c93f31000000000000f03f410000000000004e40222808021005197b14ae47e17a743f21000000000000d03f31333333333333ef3f410000000000004e40221f08041005197b14ae47e17ab43f219a9999999999c93f4100000000000044401214080121666666666666ee3f2948e17a14ae47f13f1214080221666666666666ee3f2948e17a14ae47f13f1216180429000000000000344031000000000000244068021a06100118012001220909000000000000f03f29000000000000f03f3a005001120218011a2031646634656633343966303234626136393035353265303261356230633133623a06717565756564', NULL);
INSERT INTO varflow.jobs OVERRIDING SYSTEM VALUE VALUES (7, '4036f2cf630749149958aaaf0242d514', 'f65a8496a25640ca8e3dc4323b404f6e', '\x57530046350a64f57d98ef54601942f58e0ffa77311bbfa8b98f8ee2ecc9c590', 1, NULL, 0, 0, '\x0a20343033366632636636333037343931343939353861616166303234326435313410011a610a0370736f100518012006280342120a0b73706565645f6c696d69741203302e3242120a0b696e65727469615f6d696e1203302e34420a0a0263311204322e303542120a0b696e65727469615f6d61781203302e39420a0a0263321204322e303522002a0b08ced2b5d90610988ccd6f620b696e746572727570746564', '\x0aa4060abd050900000000000059401228080110033952b81e85eb51f03f49cdccccccccccec3f519a9999999999f13f590000000000806040123a0802100219000000000000344021000000000000244039295c8fc2f528f03f49cdccccccccccec3f519a9999999999f13f590000000000806040123a08031001190000000000804640210000000000002e4039000000000000f03f49cdccccccccccec3f519a9999999999f13f590000000000806040124308041001190000000000003e4021000000000000284031000000000000144039000000000000f03f49cdccccccccccec3f519a9999999999f13f590000000000804040123a08051001190000000000002e4021000000000000184039000000000000f03f49cdccccccccccec3f519a9999999999f13f5900000000008040401a3808011100000000008051402152b81e85eb51f03f2900000000000044c03100000000000054403900000000000000004100000000000069401a38080211000000000000444021295c8fc2f528f03f290000000000003ec0310000000000004e40390000000000000000410000000000005440222808011002197b14ae47e17a943f21b81e85eb51b8ae3f29b81e85eb51b89e3f410000000000c06240222808011003199a9999999999a93f2152b81e85eb51c83f297b14ae47e17a943f410000000000c06240222808021003197b14ae47e17aa43f21333333333333c33f297b14ae47e17a943f410000000000c06240222808031004197b14ae47e17a743f219a9999999999c93f31000000000000f03f410000000000004e40222808031004197b14ae47e17a743f219a9999999999c93f31000000000000f03f410000000000004e40222808021005197b14ae47e17a743f21000000000000d03f31333333333333ef3f410000000000004e40221f08041005197b14ae47e17ab43f219a9999999999c93f4100000000000044401214080121666666666666ee3f2948e17a14ae47f13f1214080221666666666666ee3f2948e17a14ae47f13f1216180429000000000000344031000000000000244068021a06100118012001220909000000000000f03f29000000000000f03f3a005001120d0a0370736f10051801200628031a2066363561383439366132353634306361386533646334333233623430346636653a0b696e7465727275707465644001', NULL);


--
-- Data for Name: procrastinate_events; Type: TABLE DATA; Schema: varflow; Owner: -
--

INSERT INTO varflow.procrastinate_events VALUES (13, 7, 'deferred', '2026-12-24 18:49:50.234156+00');
INSERT INTO varflow.procrastinate_events VALUES (14, 7, 'started', '2026-12-24 18:49:50.23686+00');
INSERT INTO varflow.procrastinate_events VALUES (15, 8, 'deferred', '2026-12-24 18:49:50.256435+00');
INSERT INTO varflow.procrastinate_events VALUES (16, 7, 'scheduled', '2000-01-01 00:00:00+00');
INSERT INTO varflow.procrastinate_events VALUES (17, 7, 'deferred_for_retry', '2026-12-24 18:49:50.298606+00');


--
-- Data for Name: procrastinate_jobs; Type: TABLE DATA; Schema: varflow; Owner: -
--

INSERT INTO varflow.procrastinate_jobs VALUES (8, 'SHORT', 'job', 1, NULL, NULL, '{"job_id": "29aa03e09ed742e1b971b9a5eb1efc20", "memory_bytes": 60250000}', 'todo', NULL, 0, false, NULL);
INSERT INTO varflow.procrastinate_jobs VALUES (7, 'URGENT', 'job', 2, NULL, NULL, '{"job_id": "4036f2cf630749149958aaaf0242d514", "memory_bytes": 60052952}', 'todo', '2000-01-01 00:00:00+00', 1, false, 1);


--
-- Data for Name: procrastinate_periodic_defers; Type: TABLE DATA; Schema: varflow; Owner: -
--



--
-- Data for Name: procrastinate_workers; Type: TABLE DATA; Schema: varflow; Owner: -
--

INSERT INTO varflow.procrastinate_workers OVERRIDING SYSTEM VALUE VALUES (1, '2026-12-24 18:49:50.032404+00');


--
-- Name: jobs_number_seq; Type: SEQUENCE SET; Schema: varflow; Owner: -
--

SELECT pg_catalog.setval('varflow.jobs_number_seq', 8, true);


--
-- Name: procrastinate_events_id_seq; Type: SEQUENCE SET; Schema: varflow; Owner: -
--

SELECT pg_catalog.setval('varflow.procrastinate_events_id_seq', 17, true);


--
-- Name: procrastinate_jobs_id_seq; Type: SEQUENCE SET; Schema: varflow; Owner: -
--

SELECT pg_catalog.setval('varflow.procrastinate_jobs_id_seq', 8, true);


--
-- Name: procrastinate_periodic_defers_id_seq; Type: SEQUENCE SET; Schema: varflow; Owner: -
--

SELECT pg_catalog.setval('varflow.procrastinate_periodic_defers_id_seq', 1, false);


--
-- Name: procrastinate_workers_id_seq; Type: SEQUENCE SET; Schema: varflow; Owner: -
--

SELECT pg_catalog.setval('varflow.procrastinate_workers_id_seq', 1, true);


--
-- Name: jobs jobs_job_id_key; Type: CONSTRAINT; Schema: varflow; Owner: -
--

ALTER TABLE ONLY varflow.jobs
    ADD CONSTRAINT jobs_job_id_key UNIQUE (job_id);


--
-- Name: jobs jobs_pkey; Type: CONSTRAINT; Schema: varflow; Owner: -
--

ALTER TABLE ONLY varflow.jobs
    ADD CONSTRAINT jobs_pkey PRIMARY KEY (number);


--
-- Name: jobs jobs_request_id_key; Type: CONSTRAINT; Schema: varflow; Owner: -
--

ALTER TABLE ONLY varflow.jobs
    ADD CONSTRAINT jobs_request_id_key UNIQUE (request_id);


--
-- Name: procrastinate_events procrastinate_events_pkey; Type: CONSTRAINT; Schema: varflow; Owner: -
--

ALTER TABLE ONLY varflow.procrastinate_events
    ADD CONSTRAINT procrastinate_events_pkey PRIMARY KEY (id);


--
-- Name: procrastinate_jobs procrastinate_jobs_pkey; Type: CONSTRAINT; Schema: varflow; Owner: -
--

ALTER TABLE ONLY varflow.procrastinate_jobs
    ADD CONSTRAINT procrastinate_jobs_pkey PRIMARY KEY (id);


--
-- Name: procrastinate_periodic_defers procrastinate_periodic_defers_pkey; Type: CONSTRAINT; Schema: varflow; Owner: -
--

ALTER TABLE ONLY varflow.procrastinate_periodic_defers
    ADD CONSTRAINT procrastinate_periodic_defers_pkey PRIMARY KEY (id);


--
-- Name: procrastinate_periodic_defers procrastinate_periodic_defers_unique; Type: CONSTRAINT; Schema: varflow; Owner: -
--

ALTER TABLE ONLY varflow.procrastinate_periodic_defers
    ADD CONSTRAINT procrastinate_periodic_defers_unique UNIQUE (task_name, periodic_id, defer_timestamp);


--
-- Name: procrastinate_workers procrastinate_workers_pkey; Type: CONSTRAINT; Schema: varflow; Owner: -
--

ALTER TABLE ONLY varflow.procrastinate_workers
    ADD CONSTRAINT procrastinate_workers_pkey PRIMARY KEY (id);


--
-- Name: idx_procrastinate_jobs_worker_not_null; Type: INDEX; Schema: varflow; Owner: -
--

CREATE INDEX idx_procrastinate_jobs_worker_not_null ON varflow.procrastinate_jobs USING btree (worker_id) WHERE ((worker_id IS NOT NULL) AND (status = 'doing'::varflow.procrastinate_job_status));


--
-- Name: idx_procrastinate_workers_last_heartbeat; Type: INDEX; Schema: varflow; Owner: -
--

CREATE INDEX idx_procrastinate_workers_last_heartbeat ON varflow.procrastinate_workers USING btree (last_heartbeat);


--
-- Name: jobs_by_end_time; Type: INDEX; Schema: varflow; Owner: -
--

CREATE INDEX jobs_by_end_time ON varflow.jobs USING btree (end_time_s);


--
-- Name: jobs_by_state; Type: INDEX; Schema: varflow; Owner: -
--

CREATE INDEX jobs_by_state ON varflow.jobs USING btree (state);


--
-- Name: procrastinate_events_job_id_fkey_v1; Type: INDEX; Schema: varflow; Owner: -
--

CREATE INDEX procrastinate_events_job_id_fkey_v1 ON varflow.procrastinate_events USING btree (job_id);


--
-- Name: procrastinate_jobs_id_lock_idx_v1; Type: INDEX; Schema: varflow; Owner: -
--

CREATE INDEX procrastinate_jobs_id_lock_idx_v1 ON varflow.procrastinate_jobs USING btree (id, lock) WHERE (status = ANY (ARRAY['todo'::varflow.procrastinate_job_status, 'doing'::varflow.procrastinate_job_status]));


--
-- Name: procrastinate_jobs_lock_idx_v1; Type: INDEX; Schema: varflow; Owner: -
--

CREATE UNIQUE INDEX procrastinate_jobs_lock_idx_v1 ON varflow.procrastinate_jobs USING btree (lock) WHERE (status = 'doing'::varflow.procrastinate_job_status);


--
-- Name: procrastinate_jobs_priority_idx_v1; Type: INDEX; Schema: varflow; Owner: -
--

CREATE INDEX procrastinate_jobs_priority_idx_v1 ON varflow.procrastinate_jobs USING btree (priority DESC, id) WHERE (status = 'todo'::varflow.procrastinate_job_status);


--
-- Name: procrastinate_jobs_queue_name_idx_v1; Type: INDEX; Schema: varflow; Owner: -
--

CREATE INDEX procrastinate_jobs_queue_name_idx_v1 ON varflow.procrastinate_jobs USING btree (queue_name);


--
-- Name: procrastinate_jobs_queueing_lock_idx_v1; Type: INDEX; Schema: varflow; Owner: -
--

CREATE UNIQUE INDEX procrastinate_jobs_queueing_lock_idx_v1 ON varflow.procrastinate_jobs USING btree (queueing_lock) WHERE (status = 'todo'::varflow.procrastinate_job_status);


--
-- Name: procrastinate_periodic_defers_job_id_fkey_v1; Type: INDEX; Schema: varflow; Owner: -
--

CREATE INDEX procrastinate_periodic_defers_job_id_fkey_v1 ON varflow.procrastinate_periodic_defers USING btree (job_id);


--
-- Name: procrastinate_jobs procrastinate_jobs_notify_queue_job_aborted_v1; Type: TRIGGER; Schema: varflow; Owner: -
--

CREATE TRIGGER procrastinate_jobs_notify_queue_job_aborted_v1 AFTER UPDATE OF abort_requested ON varflow.procrastinate_jobs FOR EACH ROW WHEN (((old.abort_requested = false) AND (new.abort_requested = true) AND (new.status = 'doing'::varflow.procrastinate_job_status))) EXECUTE FUNCTION varflow.procrastinate_notify_queue_abort_job_v1();


--
-- Name: procrastinate_jobs procrastinate_jobs_notify_queue_job_inserted_v1; Type: TRIGGER; Schema: varflow; Owner: -
--

CREATE TRIGGER procrastinate_jobs_notify_queue_job_inserted_v1 AFTER INSERT ON varflow.procrastinate_jobs FOR EACH ROW WHEN ((new.status = 'todo'::varflow.procrastinate_job_status)) EXECUTE FUNCTION varflow.procrastinate_notify_queue_job_inserted_v1();


--
-- Name: procrastinate_jobs procrastinate_trigger_abort_requested_events_v1; Type: TRIGGER; Schema: varflow; Owner: -
--

CREATE TRIGGER procrastinate_trigger_abort_requested_events_v1 AFTER UPDATE OF abort_requested ON varflow.procrastinate_jobs FOR EACH ROW WHEN ((new.abort_requested = true)) EXECUTE FUNCTION varflow.procrastinate_trigger_abort_requested_events_procedure_v1();


--
-- Name: procrastinate_jobs procrastinate_trigger_delete_jobs_v1; Type: TRIGGER; Schema: varflow; Owner: -
--

CREATE TRIGGER procrastinate_trigger_delete_jobs_v1 BEFORE DELETE ON varflow.procrastinate_jobs FOR EACH ROW EXECUTE FUNCTION varflow.procrastinate_unlink_periodic_defers_v1();


--
-- Name: procrastinate_jobs procrastinate_trigger_scheduled_events_v1; Type: TRIGGER; Schema: varflow; Owner: -
--

CREATE TRIGGER procrastinate_trigger_scheduled_events_v1 AFTER INSERT OR UPDATE ON varflow.procrastinate_jobs FOR EACH ROW WHEN (((new.scheduled_at IS NOT NULL) AND (new.status = 'todo'::varflow.procrastinate_job_status))) EXECUTE FUNCTION varflow.procrastinate_trigger_function_scheduled_events_v1();


--
-- Name: procrastinate_jobs procrastinate_trigger_status_events_insert_v1; Type: TRIGGER; Schema: varflow; Owner: -
--

CREATE TRIGGER procrastinate_trigger_status_events_insert_v1 AFTER INSERT ON varflow.procrastinate_jobs FOR EACH ROW WHEN ((new.status = 'todo'::varflow.procrastinate_job_status)) EXECUTE FUNCTION varflow.procrastinate_trigger_function_status_events_insert_v1();


--
-- Name: procrastinate_jobs procrastinate_trigger_status_events_update_v1; Type: TRIGGER; Schema: varflow; Owner: -
--

CREATE TRIGGER procrastinate_trigger_status_events_update_v1 AFTER UPDATE OF status ON varflow.procrastinate_jobs FOR EACH ROW EXECUTE FUNCTION varflow.procrastinate_trigger_function_status_events_update_v1();


--
-- Name: procrastinate_events procrastinate_events_job_id_fkey; Type: FK CONSTRAINT; Schema: varflow; Owner: -
--

ALTER TABLE ONLY varflow.procrastinate_events
    ADD CONSTRAINT procrastinate_events_job_id_fkey FOREIGN KEY (job_id) REFERENCES varflow.procrastinate_jobs(id) ON DELETE CASCADE;


--
-- Name: procrastinate_jobs procrastinate_jobs_worker_id_fkey; Type: FK CONSTRAINT; Schema: varflow; Owner: -
--

ALTER TABLE ONLY varflow.procrastinate_jobs
    ADD CONSTRAINT procrastinate_jobs_worker_id_fkey FOREIGN KEY (worker_id) REFERENCES varflow.procrastinate_workers(id) ON DELETE SET NULL;


--
-- Name: procrastinate_periodic_defers procrastinate_periodic_defers_job_id_fkey; Type: FK CONSTRAINT; Schema: varflow; Owner: -
--

ALTER TABLE ONLY varflow.procrastinate_periodic_defers
    ADD CONSTRAINT procrastinate_periodic_defers_job_id_fkey FOREIGN KEY (job_id) REFERENCES varflow.procrastinate_jobs(id);


--
-- PostgreSQL database dump complete
--
